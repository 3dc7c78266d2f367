import copy
import json
import random
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import heprefprior as hrp
from heprefprior.model.priors import Normal
from tests.readers.histfactory.generated import log_density

INPUTS = Path(__file__).parent / "inputs"
REFERENCE = json.loads((INPUTS / "hs3_reference.json").read_text())


def document(name="two_channels"):
    return json.loads((INPUTS / f"{name}.json").read_text())


def modifiers(hs3, kind=None):
    samples = (s for channel in hs3["distributions"] for s in channel.get("samples", []))
    return [m for sample in samples for m in sample["modifiers"] if kind in (None, m["type"])]


def assert_meets_reference(model, name):
    gaps = []
    for entry in REFERENCE[name]:
        point = dict(entry["point"])
        mu = point.pop("mu", 1.0)
        wanted = np.concatenate([entry["yields"][channel.name] for channel in model.channels])
        np.testing.assert_allclose(model.expected(mu, point), wanted, rtol=1e-9)
        gaps.append(entry["nll"] + log_density(model, mu, point) - log_norm(model, point))
    np.testing.assert_allclose(gaps, gaps[0], rtol=0, atol=1e-9)


def log_norm(model, point):
    """RooFit divides a factor's Gaussian by its integral over a global observable above zero."""
    normal = (n for n in model.nuisances if isinstance(n.prior, Normal) and n.bounds[0] == 0)
    return sum(stats.norm.logcdf(point.get(n.name, n.centre) / n.prior.scale) for n in normal)


@pytest.mark.parametrize("name", REFERENCE)
def test_yields_and_likelihoods_are_roots(name):
    model = hrp.load(INPUTS / f"{name}.json")
    assert_meets_reference(model, name)
    assert model.observed[-3:].tolist() == [52, 19, 7]
    assert model.warnings == ()


def test_constants_and_free_factors_are_told_from_constrained_ones():
    one, two = ({n.name: n for n in hrp.load(document(name)).nuisances} for name in REFERENCE)
    assert {name for name, n in one.items() if n.fixed} == {"Lumi", "gamma_stat_sr_bin_0"}
    free = {name: n.bounds for name, n in two.items() if n.free and not n.fixed}
    assert free == {"k_top": (0, 5)} | {f"gamma_qcd_shape_bin_{k}": (0, 1000) for k in (0, 1)}


def test_the_older_dialect_gives_the_same_model_once_poi_is_given():
    older = document()
    for modifier in modifiers(older):
        if "constraint_type" in modifier:
            modifier["constraint"] = modifier.pop("constraint_type")
            del modifier["parameters"]
        elif modifier["type"] != "normfactor":
            del modifier["constraint_name"]
            modifier.pop("interpolation", None)
            modifier["constraint"] = "Gauss"
    for analysis in older["analyses"]:
        analysis |= {"parameters_of_interest": [], "domains": ["default_domain"]}
    with pytest.raises(hrp.InputError, match=r"no parameter of interest.*'k_top', 'mu'"):
        hrp.load(older)
    assert repr(hrp.load(older, poi="mu").nuisances) == repr(hrp.load(document()).nuisances)


def test_parameters_and_constraints_may_be_lists_of_one():
    newer = document()
    for modifier in modifiers(newer):
        for old, new in (("parameter", "parameters"), ("constraint_name", "constraints")):
            if old in modifier:
                modifier[new] = [modifier.pop(old)]
    modifiers(newer, "normsys")[0]["interpolation"] = {"type": "mult", "in": "poly6", "out": "exp"}
    assert repr(hrp.load(newer).nuisances) == repr(hrp.load(document()).nuisances)


def test_poi_and_measurement_choose():
    model = hrp.load(document(), poi="k_top", measurement="simPdf_asimovData")
    np.testing.assert_allclose(model.expected(0), [10, 10, 6, 6, 4])
    np.testing.assert_allclose(model.expected(1), model.observed)
    with pytest.raises(hrp.InputError, match="'Lumi' is not a free factor"):
        hrp.load(document(), poi="Lumi")


def test_asimov_data_are_passed_over_whatever_their_analysis_is_called():
    hs3 = document("one_channel")
    hs3["analyses"][0]["name"] = "expected"
    assert hrp.load(hs3).observed.tolist() == [52, 19, 7]


def test_a_blind_read_does_not_look_at_the_data():
    assert hrp.load(document() | {"data": []}, blind=True).blind


def test_a_constraint_may_be_a_named_poisson_distribution():
    hs3 = document("one_channel")
    modifiers(hs3, "staterror")[0]["constraints"] = [None, None, "counted"]
    hs3["distributions"].append({"name": "counted", "type": "poisson_dist", "x": 6, "mean": "m"})
    hs3["functions"] = [{"name": "m", "type": "product", "factors": ["gamma_stat_sr_bin_2", 4]}]
    factor = hrp.load(hs3).nuisances[-1]
    assert (factor.prior.shape, factor.prior.rate, factor.centre) == (7, 4, 1.5)


@pytest.mark.parametrize(
    ("kind", "change", "message"),
    [
        ("normsys", {"interpolation": 1}, "'sig': normsys 'acc': the interpolation 1 is not"),
        (
            "histosys",
            {"constraint_name": "LogNormal"},
            "histosys 'jes': the constraint 'LogNormal'",
        ),
        ("normsys", {"type": "shift"}, "'model_sr': sample 'sig': modifier 3: type must be"),
        ("normsys", {"scale": 2}, "unknown key 'scale'"),
        (
            "normsys",
            {"type": "normfactor", "parameter": "f_part0", "data": None, "interpolation": None},
            "ROOT's export has cut",
        ),
    ],
)
def test_what_is_not_supported_is_refused_with_its_place(kind, change, message):
    hs3 = document("one_channel")
    hs3["functions"] = [{"name": "f_part0", "type": "generic_function", "expression": "1-0.5"}]
    modifiers(hs3, kind)[0].update(change)
    with pytest.raises(hrp.InputError, match=message):
        hrp.load(hs3)


def test_without_pyroot_the_error_says_how_to_export(monkeypatch):
    monkeypatch.setitem(sys.modules, "ROOT", None)
    with pytest.raises(hrp.InputError, match=r'RooWorkspace>\("combined"\)\).exportJSON'):
        hrp.load(INPUTS / "two_channels.root")
    assert "PyROOT" in hrp.inspect(INPUTS / "two_channels.root").refusal


def places(value):
    keys = value if isinstance(value, dict) else range(len(value)) if type(value) is list else ()
    for key in keys:
        yield value, key
        yield from places(value[key])


ODD = [None, True, 0, -1, 1e300, 1e-300, 10**400, float("nan"), "", "mu", "Lumi", [], {}, [[]], [1]]


@pytest.mark.filterwarnings("ignore::heprefprior.HepRefPriorWarning")
def test_damaged_documents_give_a_model_or_an_input_error():
    rng, read = random.Random(0), 0
    for _ in range(400):
        hs3 = document()
        del hs3["misc"], hs3["domains"][:3]
        del hs3["analyses"][0], hs3["analyses"][0]["domains"], hs3["parameter_points"][1:]
        del hs3["domains"][:-1]
        every = list(places(hs3))
        (parent, key), (other, other_key) = rng.choice(every), rng.choice(every)
        if rng.random() < 0.2:
            del parent[key]
        else:
            parent[key] = copy.deepcopy(rng.choice([rng.choice(ODD), other[other_key]]))
        with suppress(hrp.InputError):
            read += bool(hrp.load(hs3).size)
    assert 20 < read < 380


def test_a_channel_with_two_axes_keeps_them(tmp_path):
    document = json.loads((Path(__file__).parent / "inputs/one_channel.json").read_text())
    for part in (document["distributions"][0], *document["data"]):
        part["axes"].append({"name": "obs_y_sr", "edges": [0.0, 7.0]})
    (tmp_path / "grid.json").write_text(json.dumps(document))
    axes = hrp.load(tmp_path / "grid.json").channels[0].axes
    found = [(axis.label, axis.edges.tolist()) for axis in axes]
    assert found == [("obs_x_sr", [0, 1, 2, 3]), ("obs_y_sr", [0, 7])]
