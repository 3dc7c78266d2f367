import math
import pickle
import random

import awkward as ak
import numpy as np
import pytest

import heprefprior as hrp
from heprefprior.readers.ntuples.expression import Expression
from heprefprior.readers.ntuples.expression.vocabulary import FUNCTIONS, OPERATORS

JETS = [[50.0, 20.0, 35.0], [], [10.0], [80.0, 45.0]]
COLUMNS = {
    "x": np.array([0.1, -2.0, 3.0, 0.0], dtype=np.float32),
    "n": np.array([3, 0, 1, 2], dtype=np.uint32),
    "flag": np.array([True, False, False, True]),
    "bits": np.array([2**63 + 1, 2**63, 6, 0], dtype=np.uint64),
    "pt": ak.Array(JETS),
    "eta": ak.Array([[0.5, -3.0, 1.0], [], [2.0], [-2.6, 0.1]]),
    "match": ak.Array([[2, -1], [0], [], [1]]),
    "pair": np.arange(8.0).reshape(4, 2),
    "odd name": np.ones(4),
}
X, N = COLUMNS["x"].tolist(), COLUMNS["n"].tolist()


def values(text):
    """Per event, with None where the value rests on an object that is not there."""
    found = pickle.loads(pickle.dumps(Expression(text))).evaluate(COLUMNS, 4)
    missing = [False] * 4 if found.missing is None else found.missing
    return [None if gone else value for value, gone in zip(found.values, missing, strict=True)]


@pytest.mark.parametrize(
    ("spellings", "wanted"),
    [
        ("1 + 2*x - n/2", [1 + 2 * x - n / 2 for x, n in zip(X, N, strict=True)]),
        ("-x**2; -x^2; -pow(x, 2); -TMath::Sq(x)", [-x * x for x in X]),
        ("n - 2; n + -2.f; n - 0x2; n - 2e0", [1, -2, -1, 0]),
        ("abs(x); fabs(x); TMath::Abs(x); np.abs(x); std::abs(x)", list(map(abs, X))),
        ("TMath::ATan2(x, n); np.arctan2(x, n)", list(map(math.atan2, X, N))),
        ("TMath::Pi(); M_PI; np.pi", [math.pi] * 4),
        ("n > 1 && !(x < 0.05); n > 1 and not x < 0.05; (n > 1) & ~(x < 0.05)", [1, 0, 0, 0]),
        ("flag || n == 1 && x > 0; flag or n == 1 and x > 0", [1, 0, 1, 1]),
        ("flag ? n : 7; n if flag else 7; where(flag, n, 7)", [3, 7, 7, 2]),
        ("(bits & 1) != 0; bits % 2", [1, 0, 0, 0]),
        ("(bits >> 1) & 3", [0, 0, 3, 0]),
        ("x > 0.1", [1, 0, 1, 0]),  # 0.1 as a float32 is above 0.1
        ("x <= 0.1", [0, 1, 0, 1]),
        ("pt[0]; pt[:, 0]; pt.at(0)", [50, None, 10, 80]),
        ("pt[-1]; pt[n - 1]", [35, None, 10, 45]),
        ("Alt$(pt[1], -1); n > 1 ? pt[1] : -1; fill_none(pt[1], -1)", [20, -1, -1, 45]),
        ("Length$(pt); len(pt); ak.num(pt, axis=1); pt.size(); @pt.size()", N),
        ("Sum$(pt); sum(pt); ak.sum(pt, axis=-1)", list(map(sum, JETS))),
        ("Sum$(pt > 30 && abs(eta) < 2.5); len(pt[(pt > 30) & (abs(eta) < 2.5)])", [2, 0, 0, 1]),
        ("Max$(pt)", [50, 0, 10, 80]),
        ("max(pt)", [50, None, 10, 80]),
        ("MinIf$(pt, pt > 30)", [35, 0, 0, 45]),
        ("pt[pt < 40][0]", [20, None, 10, None]),
        ("any(pt > 40)", [1, 0, 0, 1]),
        ("all(pt > 40)", [0, 1, 0, 1]),
        ("Sum$(Alt$(pt[match], 0))", [35, 0, 0, 45]),
        ("pair[1] * `odd name`", [1, 3, 5, 7]),
    ],
)
def test_root_and_python_spellings_give_the_same_values(spellings, wanted):
    for text in spellings.split(";"):
        assert values(text) == pytest.approx(wanted, abs=1e-14), text


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("pt[1] > 30", [0, 0, 0, 1]),
        ("!(pt[1] > 30)", [1, 0, 0, 0]),
        ("n < 2 || pt[1] > 30", [0, 1, 1, 1]),
        ("!(n > 1 && pt[1] > 30)", [1, 1, 1, 0]),
        ("true", [1, 1, 1, 1]),
    ],
)
def test_an_event_fails_if_its_answer_rests_on_a_missing_object(text, wanted):
    assert Expression(text).passes(COLUMNS, 4).tolist() == wanted


def test_values_per_object_come_only_on_request():
    found = Expression("pt * n").evaluate(COLUMNS, 4, per_object=True)
    assert found.values.tolist() == [150, 60, 105, 10, 160, 90]
    assert found.events.tolist() == [0, 0, 0, 2, 3, 3]


def test_only_the_branches_that_are_named_are_needed():
    assert Expression("abs(x) > 1 && Sum$(pt) > x || `a b`").branches == ("x", "pt", "a b")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("pt > 30", "a value for each object"),
        ("x * flag", "values other than 0 and 1"),
        ("1 < x < 3", "column 7: .*chain of comparisons"),
        ("x > 1 & n > 2", "differ on whether '&' or '>' comes first"),
        ("n = 2", "write '=='"),
        ("n ^ 2 > 1", "power in ROOT but an exclusive or"),
        ("x % 2 == 0", "fmod"),
        ("n == 010", "octal"),
        ("sqr(x) > 1", "no function 'sqr'. Did you mean .*'sqrt'"),
        ("flags", "no branch 'flags'. Did you mean 'flag'"),
        ("any(pt > match)", "differ in their number of objects"),
        ("x[0] > 1", "one value per event"),
        ("", "expected a value"),
        ("__import__('os').getcwd()", "has no meaning here"),
        ("(" * 200 + "x" + ")" * 200, "nested more than 100 deep"),
        ("x+" * 6000 + "1", "the limit is 10,000"),
    ],
    ids=lambda text: text[:24],
)
def test_what_is_ambiguous_or_wrong_is_refused_with_its_place(text, message):
    with pytest.raises(hrp.InputError, match=f"^selection of 'sr', .*{message}"):
        Expression(text, "selection of 'sr'").passes(COLUMNS, 4)


def arithmetic(rng, depth):
    if not depth or rng.random() < 0.2:
        return rng.choice(["x", "n", "2", "0.5", "3e0"])
    form = rng.choice(["{} + {}", "{} - {}", "{} * {}", "{} / 4 - {}", "-{} * {}", "({}) * ({})"])
    form = rng.choice([form, form, "max({}, {})", "({} if ({}) > 1 else x)", "({})**2 + {}"])
    return form.format(arithmetic(rng, depth - 1), arithmetic(rng, depth - 1))


def test_random_arithmetic_means_what_it_means_in_python():
    rng = random.Random(1)
    for _ in range(200):
        text = arithmetic(rng, 4)
        wanted = [eval(text, {"x": x, "n": n}) for x, n in zip(X, N, strict=True)]
        assert values(text) == pytest.approx(wanted, rel=1e-12), text


ATOMS = [*(f"`{name}`" for name in COLUMNS), "0", "1", "-1", "64", "2.5", "1e308", "1e999", "true"]
ATOMS += ["18446744073709551615", "9223372036854775808", "0xFF", "9" * 30]
SYMBOLS = sorted({name for name, _ in OPERATORS} | set("()[],:.`$@'\\=é"))


def well_formed(rng, depth):
    if not depth or rng.random() < 0.2:
        return rng.choice(ATOMS)
    name, count = rng.choice(list(rng.choice([FUNCTIONS, OPERATORS])))
    parts = [f"({well_formed(rng, depth - 1)})" for _ in range(count)]
    if (name, count) in FUNCTIONS:
        return f"{name}({', '.join(parts)})"
    forms = {"?": "{} ? {} : {}", "if": "{} if {} else {}", "[": "{}[{}]", "&~": "n & ~{}"}
    return forms.get(name, f"{{}} {name} {{}}" if count == 2 else f"{name} {{}}").format(*parts)


def test_random_text_gives_values_or_our_own_error():
    rng, evaluated = random.Random(2), 0
    for _ in range(2000):
        text = well_formed(rng, 3)
        if rng.random() < 0.3:
            at = rng.randrange(len(text))
            text = text[:at] + rng.choice(SYMBOLS) + text[at + rng.randrange(3) :]
        try:
            found = Expression(text).evaluate(COLUMNS, 4, per_object=True)
            shape = (4,) if found.events is None else found.events.shape
            assert found.values.shape == shape, text
            assert found.missing is None or found.missing.shape == shape, text
            evaluated += 1
            assert Expression(text).passes(COLUMNS, 4).shape == (4,), text
        except hrp.InputError:
            continue
    assert 500 < evaluated < 1800


@pytest.mark.parametrize("dtype", ["f2", "f4", "f8"])
def test_sorting_puts_nan_last_and_keeps_equal_values_in_order(dtype):
    values = np.array([[2, np.nan, np.inf, 1, np.nan, 1]], dtype=dtype)
    order = Expression("argsort(x)").evaluate({"x": values}, 1, per_object=True).values
    assert order.tolist() == [3, 5, 0, 2, 1, 4]


def test_sorting_takes_integers_of_either_byte_order():
    for dtype in ("<i4", ">i4"):
        values = np.array([[256, 1, 2]], dtype=dtype)
        found = Expression("sort(x)").evaluate({"x": values}, 1, per_object=True).values
        assert found.tolist() == [1, 2, 256]
