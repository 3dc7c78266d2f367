"""Models from numbers typed by hand."""

import numpy as np
import pytest

import heprefprior as hrp


def test_priors_and_exact_numbers_mix_and_one_stands_for_all_bins():
    model = hrp.counting(observed=[1, 2, 3], signal=[hrp.Gamma(4, 2), 0.0, 5.0], background=0.5)
    assert model.expected(2).tolist() == [4.5, 0.5, 10.5]
    assert hrp.posterior(model).route == "exact"


def test_the_parameter_can_be_named():
    model = hrp.counting(observed=1, signal=2.0, name="xs", unit="fb")
    assert model.parameter == hrp.Parameter("xs", "fb", 1)
    with pytest.raises(hrp.InputError, match="unit 'pb' but no reference"):
        hrp.Parameter("σ", "pb")


def test_a_blind_model_has_a_prior_but_no_posterior():
    model = hrp.counting(observed=None, signal=1.0, background=3.0)
    assert hrp.prior(model)(1.0) / hrp.prior(model)(6.0) == pytest.approx(1.5)
    with pytest.raises(hrp.InputError, match="blind"):
        hrp.posterior(model)


def test_counts_are_rounded_silently_only_within_single_precision():
    model = hrp.counting(observed=[465.00000000000006, 1e-8], signal=1.0, strict=True)
    assert model.observed.tolist() == [465, 0]
    with pytest.warns(hrp.HepRefPriorWarning, match="not whole numbers.*bin 2"):
        assert hrp.counting(observed=[1, 2.5], signal=1.0).observed[1] == 2.5
    with pytest.raises(hrp.InputError, match="strict"):
        hrp.counting(observed=2.5, signal=1.0, strict=True)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"observed": -1}, "negative counts"),
        ({"observed": np.nan}, "NaN"),
        ({"observed": 2e9}, "limit"),
        ({"observed": [[1, 2]]}, "flat list"),
        ({"observed": []}, "no bins"),
        ({"observed": [1, 2], "signal": [1.0, 2, 3]}, "signal has 3.*observed has 2"),
        ({"signal": 0.0}, "no signal"),
        ({"background": -1.0}, "background must be finite and not negative"),
        ({"observed": [1, 1], "signal": [1.0, 0.0]}, "bin 2: there are data"),
        ({"observed": [1, 1], "signal": [hrp.Gamma(1, 1), hrp.LogNormal(1, 1)]}, "one family"),
    ],
)
def test_bad_numbers_are_refused_with_their_place(changes, message):
    with pytest.raises(hrp.InputError, match=message):
        hrp.counting(**{"observed": 1, "signal": 1.0} | changes)
