"""Generated models of all kinds against plain quadrature. The benchmark `generated` runs 1,000."""

from dataclasses import replace

import numpy as np
import pytest

import heprefprior as hrp
from tests.engines.sampled.generator import FOLDS, KINDS, generate
from tests.engines.sampled.quadrature import Quantiles, references
from tests.engines.sampled.verdicts import WORST_PULL, judge, verdicts

pytestmark = pytest.mark.filterwarnings("ignore::heprefprior.HepRefPriorWarning")

SEEDS = range(36)


def test_the_seeds_cover_every_kind():
    assert {generate(seed).kinds[0] for seed in SEEDS} == {*KINDS, *FOLDS}


@pytest.mark.parametrize("seed", SEEDS)
def test_a_generated_model_gives_the_quantiles_of_quadrature(seed):
    case = generate(seed)
    for method, verdict in verdicts(case.model, references(case.model), seed=seed).items():
        assert verdict.outcome in ("converged", "refused"), (case.kinds, method, verdict)
        assert verdict.worst < WORST_PULL, (case.kinds, method, verdict)


def test_a_wrong_number_and_a_needless_refusal_are_noticed():
    subject = hrp.counting(observed=4, signal=1.0, background=hrp.LogNormal(2, 0.3))
    truth, posterior = references(subject)["flat"], hrp.posterior(subject, "flat")
    assert judge(posterior, truth).worst < WORST_PULL
    moved = Quantiles(truth.whole.values * np.array([1, 1, 1, 1, 1.05]), 0.0)
    assert judge(posterior, replace(truth, whole=moved, bulk=moved)).worst > WORST_PULL
    endless = replace(truth, whole=Quantiles(1e12 * moved.values, 0.0), open_tail=True, drift=9.0)
    assert judge(posterior, endless).outcome == "wrongly answered"
    refusal = hrp.ImproperPosteriorError("improper")
    assert judge(refusal, truth).outcome == "wrongly refused"
    assert judge(refusal, endless).outcome == "refused"
