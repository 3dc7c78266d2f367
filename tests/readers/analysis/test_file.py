import codecs
import json
import random
import re
import textwrap
from pathlib import Path

import numpy as np
import pytest
import yaml

import heprefprior as hrp
from tests.readers.analysis.made import (
    assert_same,
    load_text,
    plain,
    quietly,
    root_file,
    sample,
    tree_file,
    weighted,
)

TEXT = """\
# Größe: 2.5 µb
parameter: {name: xs, unit: pb, reference: 2}
channels:
  - name: SR
    files: in.root
    histogram: "{channel}/{sample}"
samples:
  - name: data
    role: data
  - {name: sig, role: signal}
  - name: top
    role: background
    scale: 5e-1
systematics:
  - {name: lumi, norm: 1.025}
"""


@pytest.fixture(scope="module")
def templates(tmp_path_factory):
    histograms = {
        "SR/data": plain([5, 6]),
        "SR/sig": weighted([1, 2]),
        "SR/sig_200": weighted([2, 2]),
        "SR/sig_125p5": weighted([3, 1]),
        "SR/top": weighted([8, 6]),
        "SR/top_up": weighted([9, 6]),
        "CR/data": plain([30]),
        "CR/top": weighted([20]),
        "SS/data": plain([10, 20]),
        "SS/top": weighted([2, 4]),
    }
    return root_file(tmp_path_factory.mktemp("templates") / "in.root", **histograms)


@pytest.fixture(autouse=True)
def _with_templates(_in_a_new_folder, templates):
    Path("in.root").symlink_to(templates)


def edited(*pairs, **options):
    text = TEXT
    for old, new in zip(pairs[::2], pairs[1::2], strict=True):
        assert old in text
        text = text.replace(old, new, 1)
    return load_text(text, **options)


def test_the_file_gives_its_model_with_paths_relative_to_itself(monkeypatch):
    load_text(TEXT)
    path = Path("analysis.yaml").absolute()
    monkeypatch.chdir(path.parent.parent)
    model = hrp.load(path)
    assert model.parameter == hrp.Parameter("xs", "pb", 2)
    assert (model.observed.tolist(), model.expected(2)) == ([5, 6], pytest.approx([5, 5]))
    assert [Path(file.name).name for file in model.inputs] == ["analysis.yaml", "in.root"]


def test_a_sample_may_be_in_some_channels_and_differ_between_them():
    model = load_text("""
        channels:
          - {name: SR, files: in.root, histogram: "{channel}/{sample}", rebin: 2}
          - {name: CR, files: in.root, histogram: "{channel}/{sample}"}
        samples:
          - {name: data, role: data}
          - {name: 4e2, role: signal, channels: [SR], histogram: SR/sig}
          - {name: top, role: background, scale: 3, channels: {SR: {}, CR: {scale: 1 / 4}}}
    """)
    assert [[s.name for s in c.samples] for c in model.channels] == [["4e2", "top"], ["top"]]
    np.testing.assert_allclose(model.expected(1), [45, 5])


def test_entries_of_one_name_add_up_so_that_a_background_can_come_from_data():
    entries = """
  - {name: qcd, role: background, histogram: SS/data, scale: 0.8}
  - {name: qcd, role: background, histogram: SS/top, scale: -0.8}
systematics:"""
    qcd = sample(edited("\nsystematics:", entries), "qcd")
    np.testing.assert_allclose(qcd.yields, 0.8 * np.array([8, 16]))
    np.testing.assert_allclose(qcd.variances, 0.64 * np.array([10.2, 20.4]))


def test_arguments_outrank_the_file():
    options = "# Größe", "match: count\nrebin: 2\n#"
    assert (edited(*options).match, edited(*options).size) == ("count", 1)
    model = edited(*options, match="mode", rebin=1)
    assert (model.match, model.size) == ("mode", 2)


def test_the_file_can_make_warnings_errors():
    assert edited("1.025", "0.025").warnings
    with pytest.raises(hrp.InputError, match="strict mode"):
        edited("1.025", "0.025", "# Größe", "strict: true\n#")


@pytest.mark.parametrize("options", [("# Größe", "blind: true\n#"), ()], ids=["key", "argument"])
def test_a_blind_analysis_does_not_open_the_data(options):
    Path("sealed.root").write_text("opening this would be an error")
    model = edited("role: data", "role: data\n    files: sealed.root", *options, blind=not options)
    assert model.blind
    assert "sealed.root" not in str(model.inputs)


BY_MASS = ("role: signal}", 'role: signal, histogram: "SR/sig_{mass}", label: "{mass} GeV"}')


@pytest.mark.parametrize(
    ("mass", "yields", "label"),
    [(200, [2, 2], "200"), (200.0, [2, 2], "200"), ("125p5", [3, 1], "125p5")],
)
def test_the_mass_fills_its_placeholder(mass, yields, label):
    signal = sample(edited(*BY_MASS, mass=mass), "sig")
    assert ((2 * signal.yields).tolist(), signal.label) == (yields, f"{label} GeV")


def test_numbers_can_depend_on_the_mass():
    table = "reference: 2", "reference: {200: 4, 300: 8}"
    model = edited(*table, "role: signal", 'role: signal, scale: "600 / {mass}"', mass=300)
    assert model.parameter.reference == 8
    np.testing.assert_allclose(model.expected(8) - model.expected(0), [2, 4])
    with pytest.raises(hrp.InputError, match="reference has no value for the mass 250"):
        edited(*table, mass=250)


def test_a_mass_that_is_missing_or_has_no_effect_is_an_error():
    with pytest.raises(hrp.InputError, match="give `mass`, one of '200', '125p5'"):
        edited(*BY_MASS, "# Größe", "masses: [200, 125p5]\n#")
    with pytest.raises(hrp.InputError, match="nothing depends on"):
        edited(mass=200)


SAVED_AS = {
    "bom": lambda text: codecs.BOM_UTF8 + text.encode(),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "latin-1": lambda text: text.encode("latin-1"),
    "windows-1252": lambda text: f"# “top” … – €\n{text}".encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "notepad": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "tabs after keys": lambda text: text.replace(": ", ":\t").encode(),
    "tabs for two blanks": lambda text: text.replace("  ", "\t").encode(),
    "tabs for four blanks": lambda text: text.replace("    ", "\t").encode(),
    "tabs after dashes": lambda text: text.replace("  ", "\t").replace("- ", "-\t").encode(),
    "trailing blanks": lambda text: text.replace("\n", " \t\n").encode(),
    "blank lines": lambda text: ("\n\n" + text.replace("\n", "\n\t\n\n")).encode(),
    "no last line end": lambda text: text.rstrip().encode(),
    "indented": lambda text: textwrap.indent(text, "  ").encode(),
    "no-break spaces": lambda text: text.replace(" ", "\N{NO-BREAK SPACE}").encode(),
    "document marks": lambda text: f"---\n{text}...\n".encode(),
    "json": lambda text: json.dumps(yaml.safe_load(text), indent="\t").encode(),
}


@pytest.mark.parametrize("how", SAVED_AS)
def test_the_file_reads_the_same_however_it_was_saved(how):
    Path("saved").write_bytes(SAVED_AS[how](TEXT))
    assert_same(hrp.load("saved"), load_text(TEXT))


def test_a_latin_1_comment_leaves_the_other_lines_as_utf_8():
    Path("mixed").write_bytes("# café\n".encode("latin-1") + TEXT.replace("xs", "σ").encode())
    assert hrp.load("mixed").parameter.name == "σ"


def test_keys_that_hold_lists_of_things_may_be_left_blank():
    model = edited("  - {name: lumi, norm: 1.025}\n", "", "scale: 5e-1", "channels:\n      SR:")
    assert (model.nuisances, model.expected(0)) == ((), pytest.approx([8, 6]))


def test_anchors_and_merges_work():
    model = edited("- {name: sig,", "- &first {scale: 3, name: sig,", "scale: 5e-1", "<<: *first")
    np.testing.assert_allclose(model.expected(2), [27, 24])


ALIAS_BOMB = "a0: &a0 [x, x]\n" + "".join(
    f"a{k}: &a{k} [{', '.join([f'*a{k - 1}'] * 9)}]\n" for k in range(1, 12)
)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("scale:", "scael:", r"line 13, samples\[2\].scael: unknown key. Did you mean 'scale'"),
        ("systematics:", "systematic:", "line 14, systematic: unknown key. Did you mean"),
        ("role: signal", "role: sig", "line 10.*must be 'data', 'signal' or 'background'"),
        ("    role: data\n", "", "line 8.*the key 'role' is missing"),
        ("scale: 5e-1", "scale: 1\n    scale: 2", "line 14: the key 'scale' is given twice"),
        ("5e-1", "0,5", "line 11.*scale"),
        ("5e-1", "", "line 13.*scale: must not be empty"),
        ("5e-1", "__import__('os').getcwd()", "line 11.*scale"),
        ("5e-1", "!!python/object/apply:os.getcwd []", "line 13.*YAML tag"),
        ('"{channel}/{sample}"', "{channel}/{sample}", "line 6.*Put text in quotes"),
        ("files: in.root", "files: *.root", "line 5.*Put text in quotes"),
        ("files: in.root", "files: im.root", "im.root does not exist. Did you mean 'in.root'"),
        ("files: in.root", "files: x*.root", "no file matches"),
        ("    files: in.root\n", "", "no `files` are given"),
        ("name: top", "name: tpo", "has no object 'SR/tpo'. Did you mean 'SR/top'"),
        ("scale: 5e-1", "weight: w", "need a `tree`, not a `histogram`"),
        ("scale: 5e-1", "channels: [RS]", "no channel matches 'RS'"),
        ("files: in.root", "files: in.root\n    selection: x", "cannot be given with"),
        ("files: in.root", "files: in.root\n    bins: [0, 2]", "`bins`.*`rebin`"),
        (", reference: 2", "", "line 2, parameter: a `unit` needs a `reference`"),
        ("reference: 2", "reference: -2", "reference must be a positive number"),
        ("reference: 2", "reference: 1e308", "reference must be a number between"),
        ("norm: 1.025", "norm: 2.5%", "line 15.*norm"),
        ("norm: 1.025", "samples: top", "needs `norm` or `shape`"),
        ("norm: 1.025", "free: true", "a free factor needs `samples`"),
        ("role: signal", "role: background", "no signal"),
        ("systematics:", "---\nsystematics:", "a second YAML document"),
        pytest.param("# Größe", ALIAS_BOMB + "#", "more than 200,000 values", id="aliases"),
        pytest.param("5e-1", "[" * 30, "nested deeper than the limit", id="nesting"),
        pytest.param("5e-1", "[" * 10**5, "line 13.*nest", id="endless nesting"),
        pytest.param("5e-1", "&a [*a]", "the alias \\*a is not defined", id="cycle"),
        pytest.param("# Größe", "#" * 4_000_001, "longer than the limit", id="size"),
    ],
)
def test_a_fault_is_refused_with_its_place(old, new, message):
    with pytest.raises(hrp.InputError, match=f"(?s)analysis.yaml.*{message}"):
        edited(old, new)


@pytest.mark.parametrize(
    ("channel", "samples", "shapes", "message"),
    [
        ("variable: x, bins: {count: 1001, range: [0, 1]}", 1, 0, "100,100 bins; the limit"),
        ("histogram: h", 2001, 0, "more templates than the limit of 200,000"),
        ("histogram: h", 2, 500, "more templates than the limit of 200,000"),
    ],
)
def test_too_large_an_analysis_is_refused_before_any_file_is_opened(
    channel, samples, shapes, message
):
    lists = {
        "channels": [f"{{name: c{k}, files: absent.root, {channel}}}" for k in range(100)],
        "samples": [f"{{name: s{k}, role: signal}}" for k in range(samples)],
        "systematics": [f"{{name: n{k}, shape: {{up: u, down: d}}}}" for k in range(shapes)],
    }
    text = "".join(f"{key}: [{', '.join(entries)}]\n" for key, entries in lists.items())
    with pytest.raises(hrp.InputError, match=message):
        load_text(text, blind=True)


FUZZED = """\
parameter: {name: xs, unit: pb, reference: {200: 2}, label: x}
masses: [200]
luminosity: 10
match: mean
channels:
  - {name: SR, files: [in.root], histogram: "SR/{sample}", rebin: [0, 1, 2], flow: true}
  - {name: T, files: tree.root, tree: T, variable: x, selection: x > 0, weight: w,
     bins: {count: 2, range: [0, 4]}, bin_range: [0, 4], per_object: false}
samples:
  - {name: data, role: data, channels: {SR: {}, T: {selection: x > 2}}}
  - {name: sig, role: signal, channels: SR, histogram: "SR/sig_{mass}", scale: 2}
  - {name: top, role: background, channels: [SR]}
  - {name: w, role: background, channels: T, selection: x < 2, cross_section: 3,
     sum_of_weights: {tree: T, weight: w}}
systematics:
  - {name: a, norm: [0.9, 1.1], groups: [g]}
  - {name: b, samples: top, shape: {up: "{histogram}_up"}}
  - {name: c, samples: w, shape: {down: {branches: {w: x}}}}
  - {name: d, samples: top, free: {bounds: [0, 5], prior: {value: 1, error: 0.5}}}
"""
ODD_TEXT = rf"""
    ~ [] {{}} [[1]] {{a:1}} [~] [~,~] 0 -1 1e308 -1e308 1e-320 1e999 .nan nan inf 0.5 true
    '' '*' '[' '/' '.' '~x' '**' a;9 ';' T SR top in.root tree.root in.root:SR 1/0 x[9]
    "\0" "\ud800" '{{mass}}' '{{histogram}}' {{"1":2}} {"9" * 400} {"é" * 300}
"""
ODD_WORDS = ODD_TEXT.split()


def mutated(rng):
    """The text with words replaced, which reaches the schema; or with characters changed."""
    words = re.split(r"([\w.]+|\"[^\"]*\"|\[[^][]*\]|(?<=: )\{[^{}]*\})", FUZZED)
    for _ in range(rng.randint(1, 2)):
        at = rng.randrange(1, len(words), 2)
        if rng.random() < 0.15:
            words[at - 1] = rng.choice([*"\n\t:-,[]{}&*!|>'\"%@#?", "\n  - ", "<<: ", ""])
        elif words[at + 1].startswith(":"):
            words[at] = rng.choice(
                re.findall(r"(\w+):", FUZZED) if rng.random() < 0.3 else [words[at]]
            )
        else:
            words[at] = rng.choice(ODD_WORDS)
    return "".join(words)


def test_fuzzed_files_give_a_model_or_our_own_error():
    tree_file("tree.root", T={"x": [1.0, 1.5, 3.0], "w": [1.0, 2.0, 3.0]})
    assert load_text(FUZZED, mass=200).size == 4
    rng, refused, rounds = random.Random(0), 0, 500
    for _ in range(rounds):
        text = mutated(rng)
        Path("fuzzed.yaml").write_text(text, encoding="utf-8")
        try:
            model = quietly(hrp.load, "fuzzed.yaml", mass=200)
        except hrp.InputError:
            refused += 1
        except Exception as error:
            error.add_note(text)
            raise
        else:
            assert np.isfinite(model.expected(1)).all(), text
    assert 0.1 * rounds < refused < 0.9 * rounds
