from concurrent.futures import ThreadPoolExecutor

import pytest

import heprefprior as hrp
from heprefprior.studies.groups import acting, own_groups
from heprefprior.studies.robustness import changes
from tests.readers.analysis.made import plain, quietly, weighted
from tests.readers.datacard.cards import COUNTING, loaded

COARSE = {"precision": 0.05}


def by_name(result):
    return {(variant.choice, variant.name): variant for variant in result.variants}


def limit(model, method="method1", **options):
    return pytest.approx(hrp.posterior(model, method, **options).upper_limit(), rel=1e-6)


def test_each_variant_of_templates_is_the_result_of_reading_them_that_way(project):
    def read(**options):
        return hrp.load(project / "examples/single_top.yaml", rebin=10, **options)

    result = hrp.robustness(read(), **COARSE)
    found = by_name(result)
    assert (result.variants[0].choice, len(found)) == ("nominal", 9)
    nominal = hrp.posterior(read())
    assert result.variants[0].median == nominal.median()
    assert result.variants[0].interval == nominal.interval(0.68)
    for method in ("method2", "flat"):
        assert found["method", method].upper_limit == limit(read(), method)
    for match in ("count", "mode", "median"):
        assert found["match", match].upper_limit == limit(read(match=match))
    for family in ("lognormal", "truncated-normal"):
        assert found["family", family].upper_limit == limit(read(family=family), **COARSE)
    background = read().expected(0)
    exact = hrp.counting(
        observed=read().observed, signal=read().expected(1) - background, background=background
    )
    assert found["systematics", "without per-bin uncertainties"].upper_limit == limit(exact)


def test_the_rules_for_empty_bins_are_variants_and_the_other_variants_keep_the_rule():
    def read(**options):
        counts = plain([0, 0, 0, 0, 0, 2])
        given = {"data": counts, "signal": weighted([1] * 6), "background": counts}
        return quietly(hrp.from_hists, **given, **options)

    found = {(c.choice, c.name): c.model for c in changes(read(empty_bins="paper"), None)}
    totals = {name: m.expected(0).sum() for (c, name), m in found.items() if c == "empty_bins"}
    assert totals == pytest.approx({"capped": 2 + 2**0.5, "zero": 2})
    assert found["family", "lognormal"].expected(0).sum() == pytest.approx(2 + 5 / 2)


def test_typed_priors_are_read_as_estimates_and_exact_numbers_stay_exact():
    def typed(**match):
        signal, background = (hrp.Gamma.from_estimate(x, 0.3, **match) for x in (1, 2))
        return hrp.counting(observed=[4, 1], signal=signal, background=[background, 0.0])

    found = by_name(hrp.robustness(typed(), **COARSE))
    assert found["match", "mode"].upper_limit == limit(typed(match="mode"))


def test_a_variant_that_does_not_exist_says_why():
    model = hrp.counting(observed=3, signal=hrp.Gamma(0.9, 1), background=1.0)
    found = by_name(hrp.robustness(model, **COARSE, max_draws=20_000))
    assert found["method", "flat"].upper_limit is None
    assert "improper" in found["method", "flat"].reason
    assert "no such prior" in found["family", "truncated-normal"].reason
    with pytest.raises(hrp.ImproperPosteriorError):
        hrp.robustness(model, "flat")


def test_removing_a_group_is_like_deleting_its_lines(tmp_path):
    lines = ["a lnN 1.2 - -\n", "b lnN - 1.3 -\n", "c lnN - - 1.5\n"]
    model = loaded(tmp_path, COUNTING + "".join(lines) + "idle lnN - - -\ng group = a b")
    result = hrp.robustness(model, **COARSE)
    found = {v.name: v.upper_limit for v in result.variants if v.choice == "systematics"}
    assert found == {
        "without g": limit(loaded(tmp_path, COUNTING + lines[2]), **COARSE),
        "without c": limit(loaded(tmp_path, COUNTING + lines[0] + lines[1]), **COARSE),
        "without all systematics": limit(loaded(tmp_path, COUNTING)),
    }
    with ThreadPoolExecutor(2) as threads:
        chosen = hrp.robustness(model, groups={"two": "[ab]"}, executor=threads, **COARSE)
    assert by_name(chosen)["systematics", "without two"].upper_limit == found["without g"]
    with pytest.raises(hrp.InputError, match="no systematic that has an effect matches 'idle'"):
        hrp.robustness(model, groups={"typo": ["a", "idle"]})


def test_many_systematics_are_gathered_by_their_first_word(tmp_path):
    names = [f"CMS_jes_{i}" for i in range(10)] + ["pdf_gg", "pdf_qq", "lumi"]
    model = loaded(tmp_path, COUNTING + "".join(f"{name} lnN - 1.1 -\n" for name in names))
    groups = {"CMS_jes*": set(names[:10]), "pdf*": {"pdf_gg", "pdf_qq"}, "lumi": {"lumi"}}
    assert own_groups(acting(model)) == groups


def test_an_imported_model_is_compared_with_the_priors_of_the_paper(project):
    def read(**options):
        patch = project / "examples/workspace_patchset.json"
        path = patch.with_name("workspace.json")
        return hrp.load(path, patch=patch, patch_name="stop_600", systematics=False, **options)

    found = by_name(hrp.robustness(read(), **COARSE))
    assert found["family", "gamma"].upper_limit == limit(read(mc_stats="gamma"))


def test_a_blind_model_is_refused():
    with pytest.raises(hrp.InputError, match="blind"):
        hrp.robustness(hrp.counting(observed=None, signal=1.0))
