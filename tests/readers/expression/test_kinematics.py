"""Four-vectors and the ordering of objects, against plain Python on one event at a time."""

import itertools
import math
import random

import awkward as ak
import numpy as np
import pytest

import heprefprior as hrp
from heprefprior.readers.ntuples.expression import Expression
from heprefprior.readers.ntuples.expression.vocabulary import METHODS, OPERATIONS

SIZE = 40
A, B = "p4(a_pt, a_eta, a_phi, a_m)", "p4(b_pt, b_eta, b_phi, b_m)"


def simulated(rng):
    ranges = {"pt": (5, 90), "eta": (-2.5, 2.5), "phi": (-math.pi, math.pi), "m": (0, 9)}
    return [
        {key: rng.uniform(*ends) for key, ends in ranges.items()} for _ in range(rng.randrange(5))
    ]


EVENTS = [{name: simulated(random.Random(f"{name}{k}")) for name in "ab"} for k in range(SIZE)]
COLUMNS = {
    f"{name}_{key}": ak.Array([[each[key] for each in event[name]] for event in EVENTS])
    for name in "ab"
    for key in ("pt", "eta", "phi", "m")
}


def total(objects):
    """(px, py, pz, E)."""
    sums = np.zeros(4)
    for o in objects:
        p = o["pt"] * np.array([math.cos(o["phi"]), math.sin(o["phi"]), math.sinh(o["eta"])])
        sums += [*p, math.sqrt(p @ p + o["m"] ** 2)]
    return sums


def mass(objects):
    *p, energy = total(objects)
    return math.sqrt(energy**2 - np.dot(p, p))


def dphi(a, b):
    return math.remainder(a["phi"] - b["phi"], math.tau)


def dr(a, b):
    return math.hypot(a["eta"] - b["eta"], dphi(a, b))


def mt(a, b):
    return math.sqrt(2 * a["pt"] * b["pt"] * (1 - math.cos(dphi(a, b))))


def hardest_first(objects):
    return sorted(objects, key=lambda each: -each["pt"])


def nearest_pair(objects):
    masses = map(mass, itertools.combinations(objects, 2))
    return sorted(masses, key=lambda value: abs(value - 91))[0]


PAIRS = f"mass(first_of_pairs({A}) + second_of_pairs({A}))"
CASES = {
    f"mass(sum({A}))": lambda a, b: mass(a),
    "ROOT::VecOps::InvariantMass(a_pt, a_eta, a_phi, a_m)": lambda a, b: mass(a),
    f"({A}[0] + {B}[1]).M()": lambda a, b: mass([a[0], b[1]]),
    f"pt(sum(concat({A}, {B})))": lambda a, b: math.hypot(*total(a + b)[:2]),
    f"({A}[0] - {B}[0]).pz": lambda a, b: total([a[0]])[2] - total([b[0]])[2],
    f"{A}[0].rapidity": lambda a, b: math.atanh(total([a[0]])[2] / total([a[0]])[3]),
    "PxPyPzEVector(3, 4, 0, a_pt[0] + 5).M()": lambda a, b: math.sqrt((a[0]["pt"] + 5) ** 2 - 25),
    "ROOT::Math::PtEtaPhiEVector(3, 0, 1, 5).mass": lambda a, b: 4,
    f"delta_r({A}[0], {B}[0])": lambda a, b: dr(a[0], b[0]),
    f"{A}[0].DeltaPhi({B}[0])": lambda a, b: dphi(a[0], b[0]),
    "delta_phi(a_phi[0], b_phi[0])": lambda a, b: dphi(a[0], b[0]),
    f"transverse_mass({A}[0], {B}[0])": lambda a, b: mt(a[0], b[0]),
    "transverse_mass(a_pt[0], a_phi[0], b_pt[0], b_phi[0])": lambda a, b: mt(a[0], b[0]),
    f"sum(a_pt[min_delta_r({A}, {B}) > 2])": lambda a, b: sum(
        x["pt"] for x in a if all(dr(x, y) > 2 for y in b)
    ),
    f"min(min_delta_r({A}[1], {B}), 99)": lambda a, b: min([99, *map(dr, [a[1]] * len(b), b)]),
    "a_eta[argmax(a_pt)]": lambda a, b: hardest_first(a)[0]["eta"],
    "a_eta[ak.argmin(a_pt, axis=1)]": lambda a, b: hardest_first(a)[-1]["eta"],
    "reverse(sort(a_pt))[1]": lambda a, b: hardest_first(a)[1]["pt"],
    f"mass(sum(take({A}[argsort(-a_pt)], 2)))": lambda a, b: mass(
        [hardest_first(a)[k] for k in (0, 1)]
    ),
    "sum(sort(concat(a_pt[2], b_pt)))": lambda a, b: a[2]["pt"] + sum(x["pt"] for x in b),
    "concat(a_pt, b_pt)[2]": lambda a, b: (a + b)[2]["pt"],
    f"{PAIRS}[argmin(abs({PAIRS} - 91))]": lambda a, b: nearest_pair(a),
    f"(len(a_pt) > 1 ? {A}[1] : {B}[0]).eta": lambda a, b: (a[1] if len(a) > 1 else b[0])["eta"],
}


@pytest.mark.parametrize("text", CASES)
def test_each_event_has_the_value_of_the_plain_formula_or_lacks_the_object(text):
    values, missing, _ = Expression(text).evaluate(COLUMNS, SIZE)
    for k, event in enumerate(EVENTS):
        found = None if missing is not None and missing[k] else values[k]
        try:
            assert found == pytest.approx(CASES[text](**event), rel=1e-7, abs=1e-9)
        except IndexError:
            assert found is None


def test_a_cut_sees_the_momentum_that_was_given():
    assert Expression(f"all(pt({A}) == a_pt)").passes(COLUMNS, SIZE).all()


def test_objects_that_are_back_to_back_keep_their_mass_and_their_motion_along_the_beam():
    pair = "(PxPyPzEVector(3, 0, 4, 5) + PxPyPzEVector(-3, 0, 4, 5))"
    found = [Expression(f"{pair}.{name}").evaluate({}, 1).values[0] for name in ("M()", "rapidity")]
    assert found == pytest.approx([6, math.atanh(0.8)])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"sum({A})", "it is a four-vector"),
        (f"mass(2 * {A}[0])", "'\\*' does not apply to a number and a four-vector"),
        ("mass(a_pt[0])", "'mass' does not apply to a number"),
        ("DeltaR(a_eta[0], b_eta[0], a_phi[0], b_phi[0])", "must be 2, both four-vectors"),
        ("DeltaPhi(a_phi[0], b_phi[0])", "Did you mean 'delta_phi'"),
        (f"mass(sum({A} + {B}))", "differ in their number of objects"),
        ("sum(take(a_pt, -1))", "not negative"),
    ],
)
def test_what_has_no_clear_meaning_is_refused(text, message):
    with pytest.raises(hrp.InputError, match=message):
        Expression(text).evaluate(COLUMNS, SIZE)


def test_any_form_gives_a_value_or_an_input_error():
    rng = random.Random(10)
    operations = [key for key in OPERATIONS if key[0].isidentifier()]
    new = [key for key in operations if "v" in key[1] or len(key[1]) == 4]
    new += [(name, "n") for name in ("argmax", "argsort", "sort", "reverse", "first_of_pairs")]
    new += [("take", "nn"), ("concat", "nn")]
    leaves = {
        "n": ["a_pt", "b_eta", "a_pt[1]", "a_pt > 30", "argmax(b_pt)", "2", "0", "a_pt[a_pt < 0]"],
        "v": [A, B, f"{A}[1]", "p4(1, 0, 0, 0)", f"take({A}, 2)", f"{A}[argsort(b_pt)]"],
    }
    columns = {name: ak.Array(column) for name, column in COLUMNS.items()}
    columns = {name: Expression(name).column(columns, SIZE) for name in columns}

    def form(kind, depth):
        if not depth or rng.random() < 0.3:
            return rng.choice(leaves[kind if rng.random() < 0.9 else rng.choice("nv")])
        name, kinds = rng.choice(new if rng.random() < 0.8 else operations)
        call = f"{name}({', '.join(form(each, depth - 1) for each in kinds)})"
        suffix = rng.choice(["", "", "", "[0]", f".{rng.choice(list(METHODS))}", f" + {A}"])
        return call + suffix

    values = 0
    for _ in range(1200):
        text = form("n", 2)
        try:
            found = Expression(text).evaluate(columns, SIZE, per_object=True)
        except hrp.InputError:
            continue
        values += 1
        assert found.values.size == (SIZE if found.events is None else found.events.size), text
        assert found.missing is None or found.missing.shape == found.values.shape, text
    assert values > 200
