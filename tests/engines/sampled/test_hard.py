"""Second modes, hidden tails, negative bins and bounds. The benchmark `hard` runs more seeds."""

import pytest

from tests.engines.sampled.hard_cases import POSTERIORS

pytestmark = pytest.mark.filterwarnings("ignore::heprefprior.HepRefPriorWarning")


@pytest.mark.parametrize("name", POSTERIORS)
def test_a_hard_case_gives_the_right_answer(name):
    checks = list(POSTERIORS[name](0))
    assert checks
    assert [check.what for check in checks if check.share > 1] == []
