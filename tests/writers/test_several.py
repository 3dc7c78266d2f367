"""Files of a posterior on the whole line and of a joint posterior."""

import csv
import json
import shutil
import subprocess
import tarfile
from dataclasses import replace

import numpy as np
import pytest
import uproot
import yaml

import heprefprior as hrp
from tests.results import made
from tests.writers.test_version1 import both_formats


@pytest.fixture(scope="module")
def results():
    joint = made.joint(points=500, first="$r_s", first_prior="own-bins")
    flat = made.joint(points=500, method="flat")
    weights = np.linspace(0, 2 / 500, 500)
    flat = replace(flat, _points=replace(flat._points, weights=weights))
    return {"coupling": made.coupling(), "joint": joint, "flat": flat}


@both_formats
def test_they_are_read_back_whole(results, tmp_path, suffix):
    hrp.write(tmp_path / f"a{suffix}", results)
    again = hrp.read_result(tmp_path / f"a{suffix}")
    assert list(map(str, again.values())) == list(map(str, results.values()))
    assert again["coupling"].parameter == results["coupling"].parameter
    assert again["coupling"].region() == results["coupling"].region()
    for key in ("joint", "flat"):
        new, old = again[key], results[key]
        for field in ("parameters", "method", "first", "first_prior", "inputs", "diagnostics"):
            assert getattr(new, field) == getattr(old, field)
        assert new.to_hist() == old.to_hist()
        assert new.marginal("c").pulls == old.pulls
        assert np.array_equal(new.marginal("c").draws.values, old.marginal("c").draws.values)


def test_json_has_the_summaries_and_holds_shared_points_once(results, tmp_path):
    hrp.write(tmp_path / "a.json", results, cl=0.9)
    coupling, joint, flat = json.loads((tmp_path / "a.json").read_text())["results"]
    region = [own for own in coupling["summary"]["intervals"] if own["kind"] == "highest-density"]
    assert [tuple(own["ends"]) for own in region[2:]] == results["coupling"].region(0.9)
    assert joint["summaries"]["$r_s"]["upper_limit"] == pytest.approx(np.exp(1.28155 / 4), rel=1e-5)
    assert "values" in joint["joint_draws"]
    assert flat["joint_draws"]["values_of"] == 1


def test_root_users_get_the_marginals_the_planes_and_the_points(results, tmp_path):
    hrp.write(tmp_path / "a.root", results)
    joint = results["joint"]
    with uproot.open(tmp_path / "a.root") as file:
        plane, line = file["joint/pairs/c/r_s"], file["joint/marginals/c"]
        assert (plane.classname, line.classname) == ("TH2D", "TH1D")
        assert np.array_equal(plane.values(True), joint.to_hist(names=["c", "$r_s"]).values(True))
        assert np.array_equal(line.values(), joint.marginal("c").to_hist().values())
        assert file["joint/joint_draws"].keys() == ["weight", "t", "c", "r_s"]
        assert file["joint/joint"]["correlation"].array()[0] == joint.correlation[0, 1]


@pytest.mark.parametrize(
    ("place", "value", "message"),
    [
        ((0, "parameter", "signed"), False, r"results\[0\] must be .* whole line"),
        ((0, "parameter", "signed"), "yes", "parameter.signed must be of type bool"),
        ((0, "density", "width"), 0, "density must be .* positive width"),
        ((0, "density", "stretched"), None, "density.stretched must be an object"),
        ((1, "marginals"), [], "one marginal for each parameter"),
        ((1, "marginals", 2, "parameter", "name"), "c", "one marginal for each parameter"),
        ((1, "marginals", 0, "parameter", "signed"), True, r"marginals\[0\] must be"),
        ((1, "correlation"), [[1.0]], "a row and a column for each marginal"),
        ((1, "joint_draws", "names"), ["c", "σ/t", "$r_s"], "names of its marginals"),
        ((1, "draws", "names", 1), "d", "names of its marginals"),
        ((1, "joint_draws", "weights", 3), "NaN", "finite weights"),
        ((1, "joint_draws", "weights"), [1.0], "joint_draws must be lists of one length"),
        ((1, "first"), "d", "one of its parameters as first"),
        ((1, "first_prior"), None, "one of its parameters as first"),
        ((2, "joint_draws", "values_of"), 0, "an earlier result with joint_draws"),
    ],
)
def test_a_damaged_file_is_refused_with_the_place(document, tmp_path, place, value, message):
    whole = json.loads(document)
    part = whole["results"]
    for key in place[:-1]:
        part = part[key]
    part[place[-1]] = value
    (tmp_path / "a.json").write_text(json.dumps(whole))
    with pytest.raises(hrp.InputError, match=f"damaged result file: .*{message}"):
        hrp.read_result(tmp_path / "a.json")


@pytest.fixture(scope="module")
def document(results, tmp_path_factory):
    path = tmp_path_factory.mktemp("several") / "a.json"
    hrp.write(path, results)
    return path.read_text()


def test_csv_names_the_parameter_of_each_row(results, tmp_path):
    def rows(key, table):
        hrp.write(tmp_path / "a.csv", results[key], table=table)
        with (tmp_path / "a.csv").open(encoding="utf-8-sig", newline="") as stream:
            return list(csv.DictReader(stream))

    summary = rows("joint", "summary")
    assert [(r["parameter"], r["unit"], r["first"], bool(r["upper_limit"])) for r in summary] == [
        ("σ/t", "pb", "$r_s", True),
        ("c", "", "$r_s", False),
        ("$r_s", "", "$r_s", True),
    ]
    assert float(rows("joint", "joint")[0]["correlation"]) == results["joint"].correlation[0, 1]
    ends = [
        (float(r["interval_low"]), float(r["interval_high"])) for r in rows("coupling", "intervals")
    ]
    assert ends[-2:] == results["coupling"].region(0.95)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_tables_compile(results, tmp_path):
    hrp.write(tmp_path / "tables.tex", results)
    assert "95\\% highest-density, piece 2 of 2 & 1.49" in (tmp_path / "tables.tex").read_text()
    (tmp_path / "a.tex").write_text(
        r"\documentclass{article}\usepackage{booktabs,graphicx}"
        r"\begin{document}\input{tables}\end{document}"
    )
    command = ["pdflatex", "-halt-on-error", "-interaction=batchmode", "a.tex"]
    assert subprocess.run(command, cwd=tmp_path, capture_output=True).returncode == 0


def test_hepdata_gets_each_marginal_and_each_plane(results, tmp_path):
    pytest.importorskip("hepdata_lib")
    joint = made.joint(("σ/t", "c"), first="σ/t", first_prior="flat-in-yield")
    hrp.write_hepdata(tmp_path / "a.tar.gz", {"one": results["coupling"], "two": joint})
    with tarfile.open(tmp_path / "a.tar.gz") as archive:
        _, *entries = yaml.safe_load_all(archive.extractfile("submission.yaml"))
        plane = yaml.load(archive.extractfile("two_probability_t_c.yaml"), yaml.CSafeLoader)
    tables = {entry["name"]: entry["description"] for entry in entries}
    assert {"one intervals", "two intervals c", "two density t", "two joint"} <= set(tables)
    assert "upper limit" not in tables["one quantiles"]
    assert "σ/t first" in tables["two quantiles c"]
    x, y = ([(b["low"], b["high"]) for b in v["values"]] for v in plane["independent_variables"])
    found = [cell["value"] for cell in plane["dependent_variables"][0]["values"]]
    low, high = np.transpose([x, y], (2, 1, 0))[:, :, None]
    points = joint._points.values
    assert found == pytest.approx(((low <= points) & (points < high)).all(axis=2).mean(axis=1))
