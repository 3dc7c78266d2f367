import sys
import tarfile
from dataclasses import replace

import numpy as np
import pytest
import yaml
from scipy import stats

import heprefprior as hrp
from tests.results import made

pytest.importorskip("hepdata_lib")


def exported(tmp_path, results, **options):
    """The tables of an archive that the validator accepts, by name."""
    from hepdata_validator.full_submission_validator import FullSubmissionValidator

    path = tmp_path / "out.tar.gz"
    hrp.write_hepdata(path, results, **options)
    validator = FullSubmissionValidator(autoload_remote_schemas=False)
    assert validator.validate(archive=str(path)), validator.get_messages()
    with tarfile.open(path) as archive:
        _, *entries = yaml.safe_load_all(archive.extractfile("submission.yaml"))
        return {e["name"]: e | yaml.safe_load(archive.extractfile(e["data_file"])) for e in entries}


def column(variable):
    return [cell["value"] for cell in variable["values"]]


def test_the_validator_accepts_every_kind_of_result_under_any_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    results = made.one_of_each() | {
        "../" + "x" * 80: made.heavy_tailed(),
        "a: b": made.patch_scan(),
    }
    results |= {"names": made.patch_scan(labels=()), "poor": made.sampled(converged=False)}
    tables = exported(tmp_path, results, luminosity=138, energy=13.6)
    assert len(tables) == len(results) + 4 + 2  # the densities and the pulls
    assert "NOT CONVERGED" in tables["poor quantiles"]["description"]
    assert column(tables["robustness robustness"]["dependent_variables"][0])[2] == "-"
    assert [path.name for path in tmp_path.iterdir()] == ["out.tar.gz"]


def test_a_posterior_gives_its_quantiles_and_its_density(tmp_path):
    tables = exported(tmp_path, made.posterior(), cl=0.93, energy=13.6)
    for name, function in (("quantiles", stats.gamma(4.5).ppf), ("density", stats.gamma(4.5).pdf)):
        table = tables[f"method1 {name}"]
        x, y = column(table["independent_variables"][0]), column(table["dependent_variables"][0])
        assert y == pytest.approx(function(x), rel=1e-4, abs=1e-7)
    quantiles = tables["method1 quantiles"]
    assert 0.93 in column(quantiles["independent_variables"][0])
    assert quantiles["dependent_variables"][0]["header"] == {"name": "σ", "units": "pb"}
    assert quantiles["keywords"] == [{"name": "cmenergies", "values": [13600]}]


def test_a_scan_gives_its_limits_by_mass(tmp_path):
    scan = made.mass_scan()
    (table,) = exported(tmp_path, scan).values()
    found = {v["header"]["name"]: column(v) for v in table["dependent_variables"]}
    assert column(table["independent_variables"][0]) == [200, 300, 400, 500, 600]
    assert found["Observed limit"] == pytest.approx([p.observed for p in scan.points])
    assert found["Expected limit, -1 sigma"] == pytest.approx([p.expected[1] for p in scan.points])
    assert found["Theory"] == pytest.approx([p.theory for p in scan.points])


def test_without_the_extra_the_error_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "hepdata_lib", None)
    with pytest.raises(hrp.HepRefPriorError, match=r"heprefprior\[hepdata\]"):
        hrp.write_hepdata(tmp_path / "out.tar.gz", made.posterior())


def test_the_archive_must_be_named_as_one(tmp_path):
    with pytest.raises(hrp.InputError, match=r"\.tar\.gz"):
        hrp.write_hepdata(tmp_path / "out", made.posterior())


def test_a_fit_gives_the_data_and_the_yields_with_their_bins_units_and_labels(tmp_path):
    tables = exported(tmp_path, made.after_the_fit(), luminosity=138)
    table = tables["postfit postfit SR_1"]
    (axis,), (data, first, _, _, signal, _, total) = (
        table[f"{kind}_variables"] for kind in ("independent", "dependent")
    )
    assert axis["header"] == {"name": "m_T", "units": "GeV"}
    assert axis["values"][1] == {"low": 120, "high": 150}
    assert (column(data), column(total)) == ([12, 25, 31], [11, 22, 33])
    assert signal["header"] == {"name": "$t$ channel", "units": "Events"}
    assert first["values"][1]["errors"] == [
        {"label": "standard deviation", "symerror": 0.11},
        {"label": "numerical", "symerror": 0.0011},
    ]
    assert {"name": "CHANNEL", "value": "SR $1"} in data["qualifiers"]
    momenta, flavours = tables["postfit prefit i_CR"]["independent_variables"]
    assert [cell["low"] for cell in momenta["values"]] == [0, 0, 50, 50]
    assert column(flavours) == ["e", "μ", "e", "μ"]
    assert column(tables["postfit impacts"]["dependent_variables"][0])[:2] == [1, -0.7]
    curve = column(tables["evidence curve"]["dependent_variables"][0])
    assert curve == pytest.approx(made.evidence().log_bayes_factors)


def test_channels_whose_long_names_start_alike_keep_their_own_tables(tmp_path):
    fit = made.postfit()
    channels = [replace(c, name="x" * 55 + str(i)) for i, c in enumerate(fit.channels)]
    channels[0] = replace(channels[0], edges=np.array([0, 1, 2, np.inf]))
    tables = exported(tmp_path, replace(fit, channels=tuple(channels)))
    data = [column(t["dependent_variables"][0]) for name, t in tables.items() if "prefit" in name]
    assert data == [channel.observed.tolist() for channel in channels]
