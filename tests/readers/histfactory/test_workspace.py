import copy
import json
import pickle
import random

import jsonpatch
import numpy as np
import pyhf
import pytest
from scipy import stats

import heprefprior as hrp
from heprefprior.readers.histfactory.schema import check_workspace
from tests.readers.histfactory.workspaces import (
    all_modifiers,
    assert_same_yields,
    loaded,
    modifier,
    random_points,
    saved,
)
from tests.readers.mangling import SAVED_AS


def test_all_seven_modifiers_give_the_yields_of_pyhf(tmp_path):
    model = pickle.loads(pickle.dumps(loaded(tmp_path, all_modifiers())))
    assert [channel.name for channel in model.channels] == ["a", "z"]
    assert_same_yields(model, all_modifiers(), points=30)


@pytest.mark.filterwarnings("ignore::heprefprior.HepRefPriorWarning")
@pytest.mark.parametrize(
    ("file", "patch", "patch_name"),
    [
        ("atlas-displaced-leptons/SRee_SRmm_Srem_v2.json", None, None),
        ("atlas-sbottom-A/BkgOnly.json", "patch.sbottom_1300_205_60.json", None),
        ("atlas-1lbb/BkgOnly.json", "patchset.json", "C1N2_Wh_hbb_750_200"),
        ("atlas-ttz-4l/atlas-ttz-4l.json", None, None),
        ("atlas-ttbar-ljets/ttbar_ljets_xsec_inclusive_pruned.json", None, None),
    ],
)
def test_published_likelihoods_give_the_yields_of_pyhf(public, file, patch, patch_name):
    path = public(f"pyhf/{file}")
    patch = patch and path.parent / patch
    document = json.loads(path.read_text())
    if patch:
        operations = json.loads(patch.read_text())
        if patch_name:
            operations = pyhf.PatchSet(operations)[patch_name].patch
        document = jsonpatch.apply_patch(document, operations, in_place=True)
    assert_same_yields(hrp.load(path, patch=patch, patch_name=patch_name), document)


@pytest.mark.parametrize("file", ["Comb_bkgonly.json", "SRee_bkgonly.json"])
def test_a_published_likelihood_without_signal_is_refused(public, file):
    with pytest.raises(hrp.InputError, match="no signal"):
        hrp.load(public(f"pyhf/atlas-displaced-leptons/{file}"))


def log_prior(model, values):
    total = 0.0
    for nuisance in model.nuisances:
        prior, value = nuisance.prior, values[nuisance.name]
        if isinstance(prior, hrp.Normal):
            total += stats.norm.logpdf(value, prior.loc, prior.scale)
        elif prior is not None:
            total += stats.gamma.logpdf(value, prior.shape, scale=1 / prior.rate)
    return total


@pytest.mark.parametrize(
    "settings",
    [
        [],
        [
            {"name": "jes", "auxdata": [0.4], "bounds": [[-2, 3]], "inits": [0.5]},
            {"name": "wild", "fixed": True, "inits": [0.3]},
            {"name": "stat", "auxdata": [1.1, 0.9, 1.0]},
        ],
    ],
)
def test_priors_are_the_constraint_terms_and_bounds_of_pyhf(tmp_path, settings):
    document = all_modifiers()
    document["measurements"][0]["config"]["parameters"] += settings
    ours, theirs = loaded(tmp_path, document), pyhf.Workspace(document).model()
    config = theirs.config
    differences = [
        theirs.constraint_logpdf(np.array(config.auxdata), point) - log_prior(ours, values)
        for point, _, values in random_points(theirs, ours, 10)
    ]
    assert np.ptp(differences) < 1e-9
    wanted = zip(
        config.suggested_init(), config.suggested_bounds(), config.suggested_fixed(), strict=True
    )
    wanted = dict(zip(config.par_names, wanted, strict=True))
    for nuisance in ours.nuisances:
        start, bounds, fixed = wanted[nuisance.name]
        assert (nuisance.start, nuisance.bounds, nuisance.fixed) == (start, tuple(bounds), fixed)


def test_the_range_of_the_signal_strength_does_not_cut_the_posterior(tmp_path):
    document = all_modifiers()
    document["measurements"][0]["config"]["parameters"].append({"name": "mu", "bounds": [[0, 0.1]]})
    document["channels"] = [{"name": "z", "samples": document["channels"][0]["samples"][:1]}]
    document["observations"] = [{"name": "z", "data": [30, 20, 0]}]
    model = loaded(tmp_path, document, systematics=False, mc_stats="gamma")
    # The luminosity is held at 2, and each bin has the shape (yield/error)².
    shape = np.array([(3 / 0.3) ** 2, (5 / 0.4) ** 2])
    typed = hrp.counting(observed=[30, 20], signal=hrp.Gamma(shape, shape / [6.0, 10.0]))
    posterior = hrp.posterior(model)
    assert posterior.route == "exact"
    assert posterior.upper_limit() == pytest.approx(hrp.posterior(typed).upper_limit(), rel=1e-6)


def test_a_measurement_is_chosen_by_name_and_the_default_is_reported(tmp_path):
    document = all_modifiers()
    other = copy.deepcopy(document["measurements"][0])
    other["name"], other["config"]["poi"] = "top_rate", "k"
    document["measurements"].append(other)
    with pytest.warns(hrp.HepRefPriorWarning, match="Several measurements"):
        assert loaded(tmp_path, document).parameter.name == "mu"
    model = loaded(tmp_path, document, measurement="top_rate")
    assert_same_yields(model, document, measurement="top_rate")
    with pytest.raises(hrp.InputError, match="Did you mean 'top_rate'"):
        loaded(tmp_path, document, measurement="toprate")


def test_a_blind_model_does_not_need_sound_data(tmp_path):
    document = all_modifiers()
    document["observations"][0]["data"] = [-1]
    assert loaded(tmp_path, document, blind=True).blind


def test_free_factors_take_priors_by_glob(tmp_path):
    prior = hrp.Gamma(4, 4)
    model = loaded(tmp_path, all_modifiers(), priors={"bins*": prior})
    assert [n.name for n in model.nuisances if n.prior is prior] == ["bins[0]", "bins[1]"]
    assert [n.name for n in model.nuisances if n.free] == ["k"]


TOP = "/channels/0/samples/1"
SETTINGS = "/measurements/0/config"


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        (f"{TOP}/data", [1.0], "channel 'z', sample 'top' has 1 bins"),
        (f"{TOP}/data/0", float("nan"), "sample 'top', bin 1: NaN"),
        (f"{TOP}/name", "fakes", "'fakes' is defined twice"),
        (f"{TOP}/modifiers/2/data/lo", 0, "sample 'top': normsys 'wild' must be positive"),
        (f"{TOP}/modifiers/2/type", "normsyst", "modifier 'wild': type must be one of"),
        (f"{TOP}/modifiers/0", modifier("wild", "normfactor"), "both a normsys and a normfactor"),
        (f"{TOP}/modifiers/0", modifier("fake", "shapesys", [1, 1, 1]), "each needs its own"),
        (f"{SETTINGS}/poi", "jes", "'jes' is a normsys"),
        (f"{SETTINGS}/poi", "nu", "no sample has the parameter of interest, 'nu'"),
        (f"{SETTINGS}/parameters", [], "'lumi' needs"),
        (f"{SETTINGS}/parameters/1/inits", [9], "'k' starts at 9, outside"),
        ("/observations/0/name", "b", "no observation for channel 'a'"),
        ("/observations/0/data/1", -2, "channel 'a', sample 'data', bin 2: negative"),
    ],
)
def test_a_fault_is_refused_with_its_place(tmp_path, path, value, message):
    document = jsonpatch.apply_patch(
        all_modifiers(), [{"op": "replace", "path": path, "value": value}]
    )
    with pytest.raises(hrp.InputError, match=f"workspace.json.*{message}"):
        loaded(tmp_path, document)


@pytest.mark.parametrize("way", SAVED_AS)
def test_the_encoding_of_a_workspace_changes_nothing(tmp_path, way):
    document = all_modifiers()
    document["channels"][0]["samples"][1]["name"] = "Drell-Yan µµ"
    text = json.dumps(document, indent=2, ensure_ascii=False)
    (tmp_path / "w").write_bytes(SAVED_AS[way](text))
    ours, clean = hrp.load(tmp_path / "w"), loaded(tmp_path, document)
    assert repr((ours.channels, ours.nuisances)) == repr((clean.channels, clean.nuisances))


ODD = [None, True, 0, -1, 1e308, 1e-320, 10**400, float("inf"), "", "mu", "lumi", "shapesys"]
ODD += [[], {}, [0], [[1, 0]], [0, 0, 0], [1e300, 1e-300, -1], {"lo": 1, "hi": 1}]


def damaged(document, rng):
    """The document with one of its values replaced, removed or repeated."""
    places = []

    def walk(node):
        for key in node if isinstance(node, dict) else range(len(node)):
            places.append((node, key))
            if isinstance(node[key], dict | list):
                walk(node[key])

    walk(document)
    node, key = rng.choice(places)
    other, at = rng.choice(places)
    if rng.random() < 0.15:
        del node[key]
    else:
        node[key] = copy.deepcopy(rng.choice([other[at], rng.choice(ODD), rng.choice(ODD)]))
    return document


def accepts(check, document, error):
    try:
        check(document)
    except error:
        return False
    return True


def test_the_schema_checks_agree_with_those_of_pyhf():
    rng = random.Random(1)
    verdicts = []
    for _ in range(80):
        document = damaged(all_modifiers(), rng)
        verdicts.append(accepts(check_workspace, document, hrp.InputError))
        theirs = accepts(
            lambda d: pyhf.schema.validate(d, "workspace.json"),
            document,
            pyhf.exceptions.InvalidSpecification,
        )
        assert verdicts[-1] == theirs, document
    assert 5 < sum(verdicts) < 75


@pytest.mark.filterwarnings("ignore::heprefprior.HepRefPriorWarning")
def test_damaged_workspaces_and_patch_sets_give_a_model_or_our_own_error(tmp_path, project):
    rng = random.Random(2)
    patch_set = (project / "examples/workspace_patchset.json").read_text()
    outcomes = []
    for _ in range(300):
        path = saved(tmp_path, damaged(all_modifiers(), rng))
        outcomes.append(accepts(hrp.load, path, hrp.InputError))
        options = {"patch": saved(tmp_path, damaged(json.loads(patch_set), rng), "patches.json")}
        options["patch_name"] = "stop_400"
        path = project / "examples/workspace.json"
        outcomes.append(accepts(lambda p, o=options: hrp.load(p, **o), path, hrp.InputError))
    assert 50 < sum(outcomes) < 550
