import gzip
import json

import pytest

import heprefprior as hrp
from heprefprior.readers.formats import recognise


@pytest.mark.parametrize(
    ("file", "kind"),
    [
        ("examples/single_top.yaml", "analysis"),
        ("examples/workspace.json", "workspace"),
        ("examples/workspace_patchset.json", "patch set"),
        ("examples/datacard_counting.txt", "datacard"),
        ("data/single_top.root", "root"),
    ],
)
def test_the_format_is_told_from_the_content(project, tmp_path, file, kind):
    (tmp_path / "misleading.xml").write_bytes((project / file).read_bytes())
    assert recognise(tmp_path / "misleading.xml") == kind


def test_an_analysis_file_may_be_json(project, tmp_path):
    samples = [{"name": "data", "role": "data"}, {"name": "tchan", "role": "signal"}]
    channel = {"name": "c", "files": str(project / "data/single_top.root"), "histogram": "{sample}"}
    samples.append({"name": "wjets", "role": "background"})
    (tmp_path / "a.json").write_text(json.dumps({"channels": [channel], "samples": samples}))
    assert hrp.load(tmp_path / "a.json").size == 50


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"some notes", "unknown format. These are read: .*a Combine datacard"),
        (b'{"channels": [', "line 1, column 15: not valid JSON"),
        (b'// fit\n{"channels": [], "observations": []}', "line 1, column 1: not valid JSON"),
        (b"[" * 100_000, "nested too deeply"),
        (gzip.compress(b"{}"), "unknown format"),
        (b"imax 1\njmax 1", "no 'rate' line"),
        (b"<html></html>", "not a HistFactory <Combination>"),
    ],
    ids=range(8),
)
def test_what_is_no_input_is_refused(tmp_path, content, message):
    (tmp_path / "input").write_bytes(content)
    with pytest.raises(hrp.InputError, match=message):
        hrp.load(tmp_path / "input")


@pytest.mark.parametrize(
    ("file", "options", "message"),
    [
        ("data/single_top.root", {}, "--data, --signal, --background"),
        ("examples/datacard_counting.txt", {"patch": "p.json"}, "patch does not apply"),
        ("examples/datacard_counting.txt", {"match": "mode"}, "only with mc_stats='gamma'"),
        ("examples/workspace.json", {"mass": 400}, "mass does not apply"),
        ("examples/workspace.json", {"rebin": 2}, "rebin does not apply"),
        ("examples/absent.txt", {}, "cannot read"),
    ],
)
def test_an_option_is_never_passed_over(project, file, options, message):
    with pytest.raises(hrp.InputError, match=message):
        hrp.load(project / file, **options)


def test_a_card_and_an_analysis_file_of_the_same_templates_give_the_same_posterior(project):
    options = {"mass": 300, "mc_stats": "gamma", "systematics": False}
    card, native = (
        hrp.posterior(hrp.load(project / "examples" / name, **options))
        for name in ("datacard_shapes.txt", "mass_scan.yaml")
    )
    assert card.upper_limit() == pytest.approx(native.upper_limit(), rel=1e-6)


def test_a_parameter_turns_the_signal_strength_into_a_cross_section(project):
    path, parameter = project / "examples/datacard_shapes.txt", hrp.Parameter("σ", "fb", 250)
    strength, scaled = (hrp.load(path, mass=300, parameter=p) for p in (None, parameter))
    point = {nuisance.name: 0.9 for nuisance in strength.nuisances}
    assert scaled.expected(500, point) == pytest.approx(strength.expected(2, point), rel=1e-12)
    options = {"mass": 300, "mc_stats": "gamma", "systematics": False, "asimov": True}
    strength, scaled = (hrp.scan(path, **options, parameter=p) for p in (None, parameter))
    assert scaled.parameter == parameter
    assert scaled.points[0].observed == pytest.approx(250 * strength.points[0].observed, rel=1e-6)
    with pytest.raises(hrp.InputError, match="parameter does not apply"):
        hrp.load(project / "examples/single_top.yaml", parameter=parameter)


def test_a_result_file_is_recognised_as_one(tmp_path):
    hrp.write(tmp_path / "result.json", hrp.posterior(hrp.counting(observed=1, signal=1.0)))
    with pytest.raises(hrp.InputError, match=r"is a result file.*read_result"):
        hrp.load(tmp_path / "result.json")
