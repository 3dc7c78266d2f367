import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import awkward as ak
import hist
import numpy as np
import pytest
import uproot

import heprefprior as hrp
from heprefprior.readers.analysis import filled
from tests.readers.analysis.made import (
    assert_same,
    kinds,
    load_text,
    plain,
    quietly,
    sample,
    tree_file,
    warning,
)

EDGES = [0, 20, 50, 100, 400]
FILL = {"variable": "Jet_pt[1]", "selection": "met > 20 && !veto", "weight": "w", "bins": EDGES}


def columns(size, seed=0):
    rng = np.random.default_rng(seed)
    jets = rng.integers(0, 4, size)
    return {
        "Jet_pt": ak.unflatten(rng.exponential(60, jets.sum()).astype("f4"), jets),
        "met": rng.exponential(50, size),
        "veto": rng.random(size) < 0.2,
        "w": rng.normal(1, 0.7, size).astype("f4"),
    }


def by_loop(events):
    """What FILL gives, one event at a time."""
    sums = np.zeros((2, len(EDGES) - 1))
    for event in ak.Array(events).to_list():
        if event["met"] > 20 and not event["veto"] and len(event["Jet_pt"]) > 1:
            for k in range(len(EDGES) - 1):
                if EDGES[k] <= event["Jet_pt"][1] < EDGES[k + 1]:
                    sums[:, k] += event["w"], event["w"] ** 2
    return sums


def read(source, **options):
    return quietly(hrp.read_ntuples, signal=source, **({"blind": True} | options))


def sums(model, name="signal", channel=0):
    found = sample(model, name, channel)
    return np.array([found.yields, found.variances])


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    folder, events = tmp_path_factory.mktemp("events"), columns(1000)
    return {
        "array": ak.Array(events),
        "ttree": tree_file(folder / "ttree.root", Events=events, basket=130),
        "rntuple": tree_file(folder / "rntuple.root", Events=events, basket=130, rntuple=True),
    }


@pytest.mark.parametrize("kind", ["array", "ttree", "rntuple"])
@pytest.mark.parametrize(("chunk_size", "tasks"), [(10**6, 1), (97, 1), (300, 3), (130, 11)])
def test_templates_are_those_of_a_loop_over_events_however_they_are_divided(
    sources, monkeypatch, kind, chunk_size, tasks
):
    monkeypatch.setattr(filled, "TASK_EVENTS", 1000 // tasks)
    if kind != "array":
        monkeypatch.setattr(filled, "TASK_BYTES", sources[kind].stat().st_size // tasks + 1)
    model = read(sources[kind], **FILL, chunk_size=chunk_size)
    np.testing.assert_allclose(sums(model), by_loop(sources["array"]), rtol=1e-12)


def test_ttree_and_rntuple_give_identical_templates(sources):
    ttree, rntuple = (sums(read(sources[kind], **FILL)) for kind in ("ttree", "rntuple"))
    np.testing.assert_array_equal(ttree, rntuple)


def test_the_number_of_workers_changes_no_digit(sources, monkeypatch):
    monkeypatch.setattr(filled, "TASK_BYTES", 3000)
    alone = sums(read(sources["ttree"], **FILL))
    with ThreadPoolExecutor(3) as pool:
        np.testing.assert_array_equal(sums(read(sources["ttree"], **FILL, executor=pool)), alone)


def test_files_of_both_kinds_are_added_and_an_empty_one_adds_nothing():
    parts = [columns(200, seed) for seed in range(2)]
    tree_file("a.root", Events=parts[0])
    tree_file("b.root", Events=parts[1], rntuple=True)
    tree_file("c.root", Events={name: column[:0] for name, column in parts[0].items()})
    model = read({"files": ["*.root", "a.root"]}, **FILL)
    np.testing.assert_allclose(sums(model), by_loop(parts[0]) + by_loop(parts[1]), rtol=1e-12)
    assert [Path(file.name).name for file in model.inputs] == ["a.root", "b.root", "c.root"]


def test_only_the_branches_needed_are_read_and_a_damaged_one_is_an_error():
    path = Path(tree_file("a.root", Events=columns(3000)))
    with uproot.open(path) as file:
        start = int(file["Events/w"].member("fBasketSeek")[0])
    with path.open("r+b") as stream:
        stream.seek(start + 200)
        stream.write(bytes(500))
    assert sums(read(path, selection="met >= 0"))[0] == 3000
    with pytest.raises(hrp.InputError, match=r"a\.root, which is damaged"):
        read(path, weight="w")


@pytest.mark.parametrize("damage", ["truncated", "text", "empty", "other tree", "other branches"])
def test_one_unreadable_file_among_many_is_an_error_that_names_it(sources, damage):
    shutil.copy(sources["ttree"], "good.root")
    whole = sources["ttree"].read_bytes()
    if damage == "other tree":
        tree_file("worse.root", Other=columns(5))
    elif damage == "other branches":
        tree_file("worse.root", Events={"met": [1.0]})
    else:
        content = {"truncated": whole[: len(whole) // 2], "text": b"<html>", "empty": b""}
        Path("worse.root").write_bytes(content[damage])
    with pytest.raises(hrp.InputError, match=r"worse\.root"):
        read("*.root", tree="Events", **FILL)


@pytest.mark.parametrize(
    "bins",
    [{"count": 100, "range": (0, 100)}, list(range(101)), hist.axis.Regular(100, 0, 100)],
    ids=["count", "edges", "axis"],
)
def test_a_value_on_an_edge_is_in_the_bin_above(bins):
    model = read(ak.Array({"x": np.arange(101)}), variable="x", bins=bins)
    assert sums(model)[0].tolist() == [1] * 100
    assert "(1 events)" in warning(model, "Filled underflow or overflow")


JETS = ak.Array({"Jet": [[{"pt": 5.0}, {"pt": 6.0}], [], [{"pt": 15.0}]], "w": [2.0, 3.0, 4.0]})


@pytest.mark.parametrize("rntuple", [False, True])
def test_fields_of_records_are_named_with_a_dot(rntuple):
    with uproot.recreate("a.root") as file:
        if rntuple:
            file.mkrntuple("T", {"Jet": JETS.Jet, "w": JETS.w})
        else:
            types = {"Jet": JETS.Jet.type.content, "w": "float64"}
            tree = file.mktree("T", types, field_name=lambda outer, inner: f"{outer}.{inner}")
            tree.extend({"Jet": JETS.Jet, "w": JETS.w})
    assert sums(read("a.root", weight="w * Sum$(Jet.pt)"))[0].tolist() == [82]
    with pytest.raises(hrp.InputError, match=r"no branch 'Jet.Pt'. Did you mean 'Jet.pt'"):
        read("a.root", weight="Jet.Pt[0]")


def test_an_event_counts_once_unless_objects_are_asked_for():
    fill = {"variable": "Jet.pt", "weight": "w", "bins": [0, 10, 20]}
    with pytest.raises(hrp.InputError, match="an event could count more than once"):
        read(JETS, **fill)
    assert sums(read(JETS, **fill, per_object=True))[0].tolist() == [4, 4]


@pytest.mark.parametrize(
    ("fill", "wanted"),
    [
        ({"selection": "Jet.pt[1] < 100"}, 1),
        ({"selection": "!(Jet.pt[0] > 10)"}, 1),
        ({"weight": "Jet.pt[0]"}, 20),
        ({"variable": "Jet.pt[0]", "bins": [-1, 10], "flow": True}, 2),
    ],
)
def test_an_event_that_lacks_an_indexed_object_is_left_out(fill, wanted):
    assert sums(read(JETS, **fill))[0].tolist() == [wanted]


def test_the_data_are_not_weighted(sources):
    model = read(sources["ttree"], data=ak.Array(columns(50)), weight="w / 2", blind=False)
    assert model.observed.tolist() == [50]


def test_channels_replace_or_extend_the_common_selection():
    events = ak.Array({"x": np.arange(10)})
    channels = {"low": {"selection": "{selection} && x < 5"}, "high": {"selection": "x >= 5"}}
    model = read(events, selection="x == 0 || x > 7", channels=channels)
    assert (model.expected(1), model.warnings) == (pytest.approx([1, 5]), ())
    model = read(events, selection="x > 7", channels={"high": channels["high"]})
    assert "'x > 7'" in warning(model, "A common selection that every channel replaces")


def test_data_in_two_channels_are_pointed_out():
    events = {"data": ak.Array({"x": np.arange(10)}), "blind": False}
    channels = {"low": {"selection": "x < 6"}, "high": {"selection": "x > 2"}}
    model = read(ak.Array({"x": [1, 4, 9]}), **events, channels=channels)
    assert "3 in channel 'low' + 'high', sample 'data'" in warning(model, "Events that are sel")


@pytest.mark.parametrize(
    "total",
    [400, {"tree": "Runs", "weight": "sumw"}, {"histogram": "cutflow", "bin": 1}],
    ids=["number", "tree", "histogram"],
)
def test_a_sample_is_scaled_by_cross_section_and_luminosity_over_all_its_files(total):
    for name, generated in (("a", 100.0), ("b", 300.0)):
        tree_file(f"{name}.root", Events={"w": [1.0, 3.0, -1.0]}, Runs={"sumw": [generated]})
        with uproot.update(f"{name}.root") as file:
            file["cutflow"] = plain([generated, 3])
    source = {"files": "*.root", "cross_section": 2, "sum_of_weights": total}
    model = read(source, tree="Events", weight="w", luminosity=1000)
    np.testing.assert_allclose(sums(model).ravel(), [6 * 5, 22 * 5**2])


def test_systematics_come_from_other_weights_branches_trees_and_files():
    nominal = {"x": [1.0, 1.0, 3.0, 9.0], "x_up": [1.0, 3.0, 3.0, 3.0], "w": [1.0, 2.0, 4.0, 8.0]}
    tree_file("a.root", T=nominal, T_up={"x": [1.0, 3.0], "w": [5.0, 6.0]})
    tree_file("b.root", T={"x": [1.0, 3.0], "w": [2.0, 7.0]})
    variations = {
        "weight": ({"weight": "{weight} * x"}, [3, 12]),
        "branch": ({"branches": {"x": "x_up"}}, [1, 14]),
        "tree": ({"tree": "{tree}_up"}, [5, 6]),
        "file": ({"files": "b.root"}, [2, 7]),
    }
    systematics = [hrp.Shape(name, up=keys) for name, (keys, _) in variations.items()]
    fill = {"tree": "T", "variable": "x", "selection": "x < 5", "weight": "w", "bins": [0, 2, 10]}
    model = read("a.root", **fill, systematics=systematics)
    np.testing.assert_allclose(model.expected(1), [3, 4])
    for name, (_, wanted) in variations.items():
        np.testing.assert_allclose(model.expected(1, {name: 1}), wanted)


def test_a_variation_of_a_branch_that_nothing_uses_is_reported(sources):
    shape = hrp.Shape("jes", up={"branches": {"Jet_Pt": "met"}})
    model = read(sources["ttree"], **FILL, systematics=[shape])
    assert "'jes'" in warning(model, "Variations identical to the nominal")


def test_python_and_the_analysis_file_agree(sources):
    text = f"""
        channels:
          - {{name: main, variable: "Jet_pt[1]", selection: met > 20 and not veto, weight: w,
             bins: {EDGES}, tree: Events}}
        samples:
          - {{name: signal, role: signal, files: {sources["rntuple"]}}}
    """
    assert_same(load_text(text, blind=True), read(sources["ttree"], **FILL))


def test_a_background_can_come_from_unweighted_data_in_another_region_also_when_blind():
    tree_file("run1.root", T={"q": [1, 1, 1, -1]})
    tree_file("mc.root", T={"q": [1, -1, -1], "w": [0.5, 2.0, 3.0]})
    text = """
        channels: [{name: SR, tree: T, selection: q < 0, weight: w}]
        samples:
          - {name: data, role: data, files: run*.root}
          - {name: signal, role: signal, files: mc.root}
          - {name: qcd, role: background, files: run*.root, selection: q > 0, weight: null}
          - {name: qcd, role: background, files: mc.root, selection: q > 0, scale: -1}
    """
    for blind in (False, True):
        model = load_text(text, blind=blind)
        assert (sums(model, "qcd").ravel().tolist(), model.warnings) == ([2.5, 3.25], ())


def test_blind_filling_needs_no_data_file_and_lets_no_glob_catch_one(sources):
    assert read(sources["ttree"], data="nowhere*.root", **FILL).blind
    shutil.copy(sources["ttree"], "data.root")
    with pytest.raises(hrp.InputError, match="matches the blinded data"):
        read(sources["ttree"], data="data.root", background="*.root", **FILL)


def test_two_samples_may_divide_a_file_but_an_overlap_is_pointed_out(sources):
    def split(second):
        parts = {"a": "met < 30", "b": second}
        return read({n: {"files": sources["ttree"], "selection": s} for n, s in parts.items()})

    model = split("met >= 30")
    assert (model.expected(1), model.warnings) == (pytest.approx([1000]), ())
    assert kinds(split("met >= 20")) == {"Events that are selected more than once"}


@pytest.mark.parametrize("kind", ["array", "ttree", "rntuple"])
def test_a_missing_branch_is_an_error_with_the_closest_names(sources, kind):
    with pytest.raises(hrp.InputError, match=r"sample 'signal'.*no branch 'Jet_Pt'.*'Jet_pt'"):
        read(sources[kind], selection="Jet_Pt[0] > 1")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tree": "events"}, "has no tree 'events'. Did you mean 'Events'"),
        ({"variable": "met"}, "`bins` must be given together"),
        ({"variable": "met", "bins": (10, 110, 140)}, r"may be edges or \(count, low, high\)"),
        ({"variable": "met", "bins": 10}, "bins: must be a list of edges, or {count"),
        ({"variable": "met", "bins": [0, 50, np.inf]}, "above the last one, set `flow`"),
        ({"variable": "met", "bins": {"count": 10**9, "range": (0, 1)}}, "less than or equal"),
        ({"variable": "met", "bins": {"count": 9, "range": (-1e308, 1e308)}}, "too wide"),
        ({"variable": "log(met - 30)", "bins": [0, 1]}, "NaN or infinite for selected events"),
        ({"weight": "w / 0"}, "NaN or infinite for selected events"),
        ({"selection": "met >"}, "selection, 'met >'"),
        ({"selection": "met < 0"}, "no signal"),
        ({"chunk_size": 0}, "chunk_size must be a whole number"),
        ({"channels": ["SR"]}, "channels must map names to keys"),
        ({"background": {"b": {"files": "x.root", "xsec": 1}}}, "xsec: unknown key"),
        ({"background": "x.root:Events"}, "Name the file alone"),
        ({"background": np.ones(3)}, "sample 'background'"),
        ({"background": {"files": "x.root", "cross_section": 1}}, "must be given together"),
        (
            {"background": {"files": "x.root", "cross_section": 1, "sum_of_weights": 1}},
            "needs a `luminosity`",
        ),
    ],
)
def test_bad_arguments_are_refused(sources, options, message):
    with pytest.raises(hrp.InputError, match=message):
        read(sources["ttree"], **options)
