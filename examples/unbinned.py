"""A search for a mass peak in simulated events, with the unbinned extended likelihood."""

import numpy as np
from scipy import stats

import heprefprior as hrp

PEAK = stats.truncnorm(-12.5, 17.5, loc=125, scale=2)  # both densities live on 100 to 160 GeV
CONTINUUM = stats.truncexpon(2, loc=100, scale=30)
EFFICIENCY = hrp.Gamma.from_estimate(2.0, 0.2)  # events per fb
BACKGROUND = hrp.Gamma.from_estimate(40.0, 6.0)


def simulated_masses() -> np.ndarray:
    rng = np.random.default_rng(0)
    signal, background = PEAK.rvs(6, random_state=rng), CONTINUUM.rvs(38, random_state=rng)
    return np.concatenate([signal, background])


def likelihood() -> hrp.Likelihood:
    return hrp.unbinned(
        observed=simulated_masses(),
        signal=EFFICIENCY,
        background=BACKGROUND,
        signal_density=PEAK,
        background_density=CONTINUUM,
        unit="fb",
    )


if __name__ == "__main__":
    print(hrp.posterior(likelihood(), "method1"))
