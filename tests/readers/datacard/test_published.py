"""Combine's own cards, and the limits that it publishes for them."""

import json
from pathlib import Path

import pytest

import heprefprior as hrp

pytestmark = pytest.mark.filterwarnings("ignore::heprefprior.HepRefPriorWarning")

REFUSED = {
    "datacard-3-parametric-analysis.txt": "line 6: 'w:sig' is a RooFit",
    "simple_sm_datacard.txt": "line 18: 'hgg' comes from a RooFit workspace",
    "datacard_part3_DY_cr.txt": "no signal",
    "datacard_part3_ttbar_cr.txt": "no signal",
    "dimuon_control_region.txt": "no signal",
    "singlemuon_control_region.txt": "no signal",
}
REFERENCES = json.loads(Path(__file__).with_name("datacards.json").read_text())


def test_flat_limits_are_those_of_combine(public):
    for case in REFERENCES:
        posterior = hrp.posterior(hrp.load(public(case["card"])), "flat")
        allowed = case["relative_tolerance"] * case["flat_limit"] + 3 * posterior.ppf_error(0.95)
        assert abs(posterior.upper_limit() - case["flat_limit"]) <= allowed, case["card"]


def test_every_other_card_gives_a_limit_or_the_right_refusal(public):
    known = {public(case["card"]) for case in REFERENCES}
    cards = sorted(set(public("datacards").glob("*/*.txt")) - known)
    assert REFUSED.keys() < {card.name for card in cards}
    for card in cards:
        mass = 200 if "$MASS" in card.read_text() and card.name not in REFUSED else None
        if card.name in REFUSED:
            with pytest.raises(hrp.InputError, match=REFUSED[card.name]):
                hrp.load(card)
            continue
        posterior = hrp.posterior(hrp.load(card, mass=mass), precision=0.05, max_draws=200_000)
        assert posterior.route == "exact" or posterior.diagnostics.converged, card
        assert posterior.ppf_error(0.95) <= 0.05 * posterior.upper_limit(), card


def test_method2_needs_priors_for_the_unbounded_factors_of_an_abcd_card(public):
    card = public("datacards/combine-paper/datacard-4-abcd.txt")
    with pytest.raises(hrp.ImproperPosteriorError, match=r"'beta'.*no bounds.*--prior"):
        hrp.posterior(hrp.load(card), "method2")


def test_the_csv_and_root_forms_of_one_analysis_agree(public):
    folder = public("datacards/tutorial-shapes")
    table, root = (hrp.load(folder / f"simple-shapes-{kind}.txt") for kind in ("df", "TH1"))
    point = {nuisance.name: 0.7 for nuisance in root.nuisances}
    assert table.observed.tolist() == root.observed.tolist()
    assert table.expected(1, point) == pytest.approx(root.expected(1, point), rel=1e-4)
