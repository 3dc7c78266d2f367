"""Ntuples as productions are: definitions, varied branches, uneven files and friends."""

import math
from pathlib import Path

import numpy as np
import pytest
import uproot

import heprefprior as hrp
from tests.readers.analysis.made import (
    kinds,
    load_text,
    models_among_mutations,
    plain,
    quietly,
    sample,
    tree_file,
    warning,
)

JETS = {"pt": [[29.0, 60.0], [31.0], [40.0, 45.0, 28.0]], "raw": [[10.0, 90.0], [5.0], [1.0] * 3]}
X = [10.0, 20.0, 60.0, 70.0]


def read(signal, **options):
    options = {"tree": "Events", "variable": "x", "bins": [0, 50, 100], **options}
    return quietly(hrp.read_ntuples, signal={"s": signal}, blind=True, **options)


def yields(*arguments, **options):
    return sample(read(*arguments, **options), "s").yields.tolist()


@pytest.fixture
def uneven():
    """b.root lacks a trigger and has another name for its sum of weights; c.root has no events."""
    events = {"x": X, "HLT_a": [True, False, True, False]}
    tree_file("a.root", Events={**events, "HLT_b": [False, True, False, False]}, Runs={"n": [4.0]})
    tree_file("b.root", Events=events, Runs={"n_": [4.0]})
    tree_file("c.root", Runs={"n": [8.0]})


@pytest.mark.usefixtures("uneven")
@pytest.mark.parametrize("defaults", [{"HLT_b": False}, {"HLT_*": 0}, {"HLT_b": "HLT_a"}])
def test_a_default_stands_for_a_branch_only_where_it_is_absent(defaults):
    model = read("[ab].root", selection="HLT_a || HLT_b", defaults=defaults)
    assert (sample(model, "s").yields.tolist(), model.warnings) == ([3, 2], ())


@pytest.mark.usefixtures("uneven")
def test_an_absent_branch_needs_a_default_and_one_that_no_file_has_warns():
    with pytest.raises(hrp.InputError, match=r"b\.root has no branch 'HLT_b'.*`defaults`"):
        read("[ab].root", selection="HLT_a || Alt$(HLT_b, 0)")
    model = read("[ab].root", selection="HLT_a || HLT_bb", defaults={"HLT_*": False})
    assert "'HLT_bb'" in warning(model, "Branch that no file has")


@pytest.mark.usefixtures("uneven")
def test_each_file_gives_the_first_sum_of_weights_that_it_has():
    keys = {"cross_section": 1, "sum_of_weights": {"tree": "Runs", "weight": ["n", "n_"]}}
    assert yields({"files": "[ab].root", **keys}, luminosity=8) == [4, 4]
    one_name = {"files": "[ab].root", **keys, "sum_of_weights": {"tree": "Runs", "weight": "n"}}
    assert yields(one_name, luminosity=8, defaults={"n": "n_"}) == [4, 4]
    total = {"tree": "Runs", "weight": ["n", "m"]}
    with pytest.raises(hrp.InputError, match=r"b\.root has no branch"):
        read({"files": "[ab].root", **keys, "sum_of_weights": total}, luminosity=8)


def test_a_histogram_of_the_sum_of_weights_may_have_either_name_but_not_neither():
    for name, key in (("a", "sumw"), ("b", "cutflow")):
        with uproot.update(tree_file(f"{name}.root", Events={"x": X})) as file:
            file[key] = plain([8, 1])

    def normalised(keys):
        total = {"histogram": keys, "bin": 1}
        return yields(
            {"files": "*.root", "cross_section": 1, "sum_of_weights": total}, luminosity=8
        )

    assert normalised(["sumw", "cutflow"]) == [2, 2]
    with pytest.raises(hrp.InputError, match=r"b\.root has no object 'sumw'"):
        normalised("sumw")


@pytest.mark.usefixtures("uneven")
def test_a_skim_without_a_tree_has_no_events_but_counts_in_the_sum_of_weights():
    with pytest.raises(hrp.InputError, match=r"c\.root has no tree 'Events'.*allow_missing_tree"):
        read("[ac].root")
    assert yields("[ac].root", allow_missing_tree=True) == [2, 2]
    keys = {"cross_section": 1, "sum_of_weights": {"tree": "Runs", "weight": "n"}}
    model = read({"files": "[ac].root", **keys}, luminosity=6, allow_missing_tree=True)
    assert (sample(model, "s").yields.tolist(), model.warnings) == ([1, 1], ())
    assert [Path(file.name).name for file in model.inputs] == ["a.root", "c.root"]
    with pytest.raises(hrp.InputError, match=r"no file has the tree 'events'\. Did you mean 'Ev"):
        read("[ac].root", tree="events", allow_missing_tree=True)
    empty = read("a.root", background="c.root", allow_missing_tree=True)
    assert "'background'" in warning(empty, "Tree that is in no file of a sample")


def totals(model, name="jes"):
    return [model.expected(1, {name: pull}).sum() for pull in (-1, 0, 1)]


def test_definitions_follow_a_varied_branch():
    tree_file("a.root", Events=JETS)
    shape = hrp.Shape("jes", up={"branches": {"pt": "1.1*pt"}}, down={"branches": {"pt": "low"}})
    define = {"jets": "pt[good]", "good": "pt > 30", "low": "pt - 2"}
    options = {"define": define, "variable": "jets", "per_object": True}
    assert totals(read("a.root", **options, systematics=[shape])) == pytest.approx([3, 4, 6])


def test_a_variation_starts_from_the_samples_own_branches_and_a_name_alone_is_the_trees():
    tree_file("a.root", Events=JETS)
    shape = hrp.Shape("jes", up={"branches": {"pt": "2*pt"}}, down={"branches": {"pt": "pt"}})
    own = {"files": "a.root", "branches": {"pt": "raw"}}
    model = read(own, variable=None, bins=None, weight="sum(pt)", systematics=[shape])
    assert totals(model) == pytest.approx([233, 108, 216])


@pytest.mark.parametrize("name", ["x-up", "2016 x"])
def test_a_branch_whose_name_is_no_word_can_still_replace_another(name):
    tree_file("a.root", Events={"x": X, name: [60.0] * 4, "up": [1.0] * 4})
    assert yields({"files": "a.root", "branches": {"x": name}}) == [0, 4]


def test_a_sample_can_redefine_what_the_analysis_defines():
    tree_file("a.root", Events={"x": X})
    model = load_text("""
        blind: true
        define: {y: x, cut: y > limit, limit: 15}
        channels: [{name: c, files: a.root, variable: y, bins: [0, 50, 100], selection: cut}]
        samples:
          - {name: s, role: signal}
          - {name: b, role: background, define: {limit: 65}, mc_stats: false}
    """)
    assert [each.yields.tolist() for each in model.channels[0].samples] == [[1, 2], [0, 1]]
    assert not sample(model, "b").variances.any()


@pytest.mark.parametrize(
    ("define", "message"),
    [
        ({"y": "z", "z": "y + 1"}, "rests on itself: y → z → y"),
        ({"y": "x", "x": "2 * x"}, "'x' rests on itself.*`branches`"),
        ({"y": "x +"}, "definition of 'y', 'x \\+': column 4"),
        ({"y": "xx"}, "has no branch 'xx'"),
        ({"y": "x", "true": "x"}, "must be a name"),
        ({"y": "d0"} | {f"d{k}": f"d{k + 1}" for k in range(2000)}, "more than 50 deep"),
    ],
)
def test_a_faulty_definition_is_named(define, message):
    tree_file("a.root", Events={"x": X})
    with pytest.raises(hrp.InputError, match=message):
        read("a.root", variable="y", define=define)


@pytest.mark.parametrize("rntuple", [(False, False), (False, True), (True, False)])
def test_friends_are_matched_entry_for_entry_whatever_their_baskets(rntuple):
    rng, wanted = np.random.default_rng(1), np.zeros(2)
    Path("scores").mkdir()
    for name in "ab":
        x, score = rng.uniform(0, 100, 50), rng.random(50)
        tree_file(f"{name}.root", rntuple=rntuple[0], basket=20, Events={"x": x})
        tree_file(f"scores/{name}_nn.root", rntuple=rntuple[1], basket=15, nn={"score": score})
        wanted += np.histogram(x, [0, 50, 100], weights=score * (score > 0.3))[0]
    options = {"selection": "score > 0.3", "weight": "nn.score", "chunk_size": 12}
    model = read("?.root", friends="{folder}/scores/{stem}_nn.root", **options)
    np.testing.assert_allclose(sample(model, "s").yields, wanted)
    assert len(model.inputs) == 4
    with pytest.raises(hrp.InputError, match="needs a friend of its own"):
        read("?.root", friends="scores/a_nn.root", **options)


def test_a_friend_in_the_same_file_yields_to_the_tree_and_must_be_as_long():
    tree_file("a.root", Events={"x": X}, fixed={"x": [60.0] * 4}, short={"y": [1.0]})
    model = read("a.root", friends="fixed")
    assert sample(model, "s").yields.tolist() == [2, 2]
    assert kinds(model) == {"Branch that is in more than one of a tree and its friends"}
    assert yields("a.root", friends={"tree": "fixed", "name": "new"}, variable="new.x") == [0, 4]
    with pytest.raises(hrp.InputError, match=r"'short' in .* has 1 entries, but 'Events' .* has 4"):
        read("a.root", friends="short")


def test_four_leptons_take_under_20_lines_and_agree_with_a_loop_over_events(project):
    path = project / "examples" / "four_leptons.yaml"
    assert len(path.read_text().splitlines()) < 20
    with uproot.open(project / "data" / "four_leptons.root") as file:
        events = file["zz"].arrays().to_list()
    masses = []
    for event in events:
        good, charges = [], []
        for flavour, least, reach in (("Muon", 5, 2.4), ("Electron", 7, 2.5)):
            keys = ("pt", "eta", "phi", "mass", "iso", "charge")
            rows = zip(*(event[f"{flavour}_{key}"] for key in keys), strict=True)
            own = [row for row in rows if row[0] > least and abs(row[1]) < reach and row[4] < 0.35]
            good, charges = good + own, [*charges, sum(row[5] for row in own)]
        if len(good) == 4 and charges == [0, 0] and max(good)[0] > 20:
            pt, eta, phi, mass = np.array(good).T[:4]
            p = pt * np.array([np.cos(phi), np.sin(phi), np.sinh(eta)])
            energy = np.sqrt((p**2).sum(axis=0) + mass**2).sum()
            masses.append(math.sqrt(energy**2 - (p.sum(axis=1) ** 2).sum()))
    wanted = events[0]["weight"] * np.histogram(masses, 10, (110, 150))[0]
    assert wanted.min() > 0
    np.testing.assert_allclose(sample(hrp.load(path, strict=True), "zz").yields, wanted)


NEW_KEYS = """
    blind: true
    luminosity: 2
    empty_bins: paper
    allow_missing_tree: true
    define: {y: x + shift, shift: 1}
    defaults: {HLT_b: false}
    channels:
      - {name: c, tree: Events, variable: y, bins: [0, 50, 100], selection: HLT_a || HLT_b}
    samples:
      - name: s
        role: signal
        files: "[abc].root"
        mc_stats: false
        cross_section: 1
        sum_of_weights: {tree: Runs, weight: [n, n_]}
      - name: b
        role: background
        files: a.root
        define: {shift: 2}
        friends: [{tree: Events, file: b.root, name: f}]
        weight: f.x
    systematics: [{name: j, shape: {up: {branches: {x: 1.1*x}}}}]
"""


@pytest.mark.usefixtures("uneven")
def test_mangled_keys_give_a_model_or_an_input_error():
    keys = ["define", "defaults", "friends", "branches", "sum_of_weights", "histogram", "x", "*"]
    values = [None, [], {}, "x", "y", "y.pt", True, -1, "*", "{stem}", "{mass}", "Runs", "`", ""]
    values += ["p4(x, x, x, x)", "c.root", ["y", "x"], {"x": "y"}, {"y": "x"}, "sort(x)", "n"]
    assert load_text(NEW_KEYS).size == 2
    assert models_among_mutations(NEW_KEYS, keys, values, 120) > 10
