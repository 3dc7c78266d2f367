"""Several parameters of interest: what they cost beside one, and whether their errors are right."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import heprefprior as hrp
from benchmarks import published
from benchmarks.common import PROJECT, Figure, scatter_figure, timed
from tests.engines.sampled.several_cases import (
    LEVELS,
    REFERENCE,
    method_and_first,
    reference_model,
)

_SEEDS, _TIMED_SEEDS = 50, 5
_MOST_COST = {"method1": 3, "method2": 10}


def _costs(name: str, one: hrp.Model, two: hrp.Model) -> Iterator[Figure]:
    for method, most in _MOST_COST.items():
        runs = partial(hrp.posterior, one, method), partial(hrp.joint_posterior, two, method)
        times = [
            [timed(partial(run, seed=seed, progress=False))[0] for run in runs]
            for seed in range(1 + _TIMED_SEEDS)
        ]
        single, double = np.median(times[1:], axis=0)  # the first round compiles
        detail = f"{double:.2f} s against {single:.2f} s"
        yield Figure(
            f"{name}, {method}: two parameters over one", double / single, None, most, detail
        )


def costs() -> Iterator[Figure]:
    card = PROJECT / "examples/datacard_two_signals.txt"
    yield from _costs("two bins", hrp.load(card), hrp.load(card, scaling=REFERENCE[0]["scaling"]))
    card = published.find("datacards/combine-paper/datacard-5-multi-signal.txt")
    apart = {"ggH*": "r_ggH", "qqH*": "r_qqH"}
    yield from _costs("Combine's two signals", hrp.load(card), hrp.load(card, scaling=apart))
    ttz = published.workspace("atlas-ttz-4l").path
    # Toys of one parameter need a proper prior for the factor that the other run measures.
    one = hrp.load(ttz, priors={"mu_ZZ": hrp.Gamma.from_estimate(1, 0.3)})
    yield from _costs("ttZ", one, hrp.load(ttz, poi=["mu_XS_ttZ", "mu_ZZ"]))


def calibration() -> Iterator[Figure]:
    for number, case in enumerate(REFERENCE, start=1):
        model = reference_model(case)
        for key, truth in case["quantiles"].items():
            method, first = method_and_first(key)
            found = []
            for seed in range(_SEEDS):
                joint = hrp.joint_posterior(model, method, first=first, seed=seed, progress=False)
                rows = [
                    (p.ppf(LEVELS), p.ppf_error(LEVELS)) for p in map(joint.marginal, joint.names)
                ]
                rows += [(joint.correlation[0, 1:], joint.correlation_error[0, 1:])]
                found.append(np.hstack(rows))
            values, errors = np.swapaxes(found, 0, 1)
            ratios = values.std(axis=0, ddof=1) / np.sqrt((errors**2).mean(axis=0))
            title = f"model {number}, {key}"
            yield scatter_figure(title, ratios)
            right = np.hstack(
                [*(truth[name] for name in joint.names), truth.get("correlation", [])]
            )
            share = (np.abs(values - right) / (3 * errors + 0.005)).max()
            yield Figure(f"{title}: largest deviation over its tolerance", share, at_most=1)


def run() -> Iterator[Figure]:
    yield from calibration()
    yield from costs()
