"""Made-up inputs that mislead a sampler, with their right answers.

A case takes a seed and yields checks. The tests run one seed, and the benchmark `hard` ten.
"""

import json
import math
import tempfile
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from scipy import integrate, optimize, special

import heprefprior as hrp
from heprefprior.engines.api import solve
from heprefprior.engines.options import Options
from tests.engines.sampled.quadrature import LEVELS, references

HARD, EXPECTED = (
    json.loads(Path(__file__).with_name(name).read_text()) for name in ("hard.json", "bands.json")
)
_MORE_DRAWS = 3
"""A bound that no posterior reaches may cost this many times the draws."""

TWO_MODES = """\
bin sr cr
observation 20 1400
bin sr sr sr cr
process sig bkg oth bkg
process 0 2 3 2
rate 5 10 5 1000
x lnN - 1.2/1.2 1.5 1.2/1.2
"""
_PRIOR_CENTRE = """\
bin sr
observation 40
bin sr sr
process sig bkg
process 0 1
rate 5 20
k rateParam sr bkg 1 [0,5]
"""
_ABCD = """\
bin A B C D
observation 1 0 7 20
bin A A B C D
process sig bkg bkg bkg bkg
process 0 2 2 2 2
rate 2 1 1 1 1
a rateParam A bkg (@0*@1/@2) b,c,d
b rateParam B bkg 0 [{low},100]
c rateParam C bkg 7 [{low},100]
d rateParam D bkg 20 [{low},100]
"""


@dataclass(frozen=True)
class Check:
    what: str
    share: float
    """The deviation over its tolerance, so that above 1 it fails."""


def _holds(what, condition):
    return Check(what, 0.0 if condition else math.inf)


def _close(what, value, truth, tolerance):
    share = np.nan_to_num(abs(value - truth) / tolerance, nan=math.inf)
    return Check(f"{what}: {value:.5g} for {truth:.5g} ± {tolerance:.2g}", float(share))


def loaded(files, **options):
    """The model of the first of some files, which are given as texts by name."""
    with tempfile.TemporaryDirectory() as folder:
        for name, text in files.items():
            (Path(folder) / name).write_text(text)
        return hrp.load(Path(folder) / next(iter(files)), **options)


def _workspace(channels, *parameters):
    """`channels` has the counts, then each sample's yields and factors. "mu" marks the signal."""

    def sample(index, yields, *factors):
        kinds = [(name, "lumi" if name == "lumi" else "normfactor") for name in factors]
        modifiers = [{"name": name, "type": kind, "data": None} for name, kind in kinds]
        return {"name": f"s{index}", "data": yields, "modifiers": modifiers}

    document = {
        "channels": [
            {"name": name, "samples": [sample(i, *each) for i, each in enumerate(samples)]}
            for name, (_, *samples) in channels.items()
        ],
        "observations": [{"name": name, "data": rows[0]} for name, rows in channels.items()],
        "measurements": [{"name": "m", "config": {"poi": "mu", "parameters": parameters}}],
        "version": "1.0.0",
    }
    return loaded({"workspace.json": json.dumps(document)})


def _solved(model, methods, seed):
    return solve(model, list(methods), Options(seed=seed, progress=False))


def _quantiles(method, result, levels, truth):
    """Converged, and within 3.5 errors plus 0.2%."""
    if isinstance(result, hrp.HepRefPriorError):
        yield _holds(f"{method} is refused: {result}", False)
        return
    yield _holds(f"{method} converges", result.route == "exact" or result.diagnostics.converged)
    for level, value in zip(levels, truth, strict=True):
        tolerance = 3.5 * result.ppf_error(level) + 0.002 * value
        yield _close(f"{method} at {level:.0%}", result.ppf(level), value, tolerance)


def _as_quadrature(model, results):
    truth = references(model)
    for method, result in results.items():
        yield _holds(f"{method}: the grids of the quadrature agree", truth[method].whole.trusted)
        yield from _quantiles(method, result, LEVELS, truth[method].whole.values)


def _warns(result, *words):
    texts = getattr(result, "warnings", ())
    found = any(all(word in text.lower() for word in words) for text in texts)
    return _holds(f"a warning with {', '.join(words)}", found)


def _listed(case, seed):
    for method, result in _solved(loaded(case["files"]), case["quantiles"], seed).items():
        truth, refused = case["quantiles"][method], isinstance(result, hrp.ImproperPosteriorError)
        if truth == "improper":
            yield _holds(f"{method} is refused as improper", refused)
        elif refused and (case["name"], method) == ("staterror-shared-n0-b5", "flat"):
            # Only pyhf's bound of 1e-10 makes this one proper, so it may be refused.
            yield _holds("the refusal names the bound", "bound" in str(result))
        else:
            yield from _quantiles(method, result, case["probabilities"], truth)


def _two_modes(seed):
    model = loaded({"card.txt": TWO_MODES})
    yield from _as_quadrature(model, _solved(model, ("method1", "method2", "flat"), seed))


def _floored_limit(method):
    """For 3 events with the mean 3σ + 2, and none with the mean max(0.01σ − 0.05, 0)."""

    def density(value):
        first, second = 3 * value + 2, max(0.01 * value - 0.05, 0)
        information = 9 / first + (1e-4 / second if second else 0)
        return first**3 * math.exp(-first - second) * information ** (0.5 * (method == "method1"))

    def mass(low, high):
        return integrate.quad(density, low, high)[0]

    total = mass(0, 5) + mass(5, 30)
    return optimize.brentq(lambda limit: mass(0, limit) / total - 0.95, 0, 5)


def _negative_background_bin(seed):
    model = _workspace({"a": ([3, 0], ([3, 0.01], "mu"), ([2, -0.05],))})
    for method, result in _solved(model, ("method1", "flat"), seed).items():
        yield from _quantiles(method, result, [0.95], [_floored_limit(method)])
        yield _warns(result, "negative", "'a'")


def with_control_region(counts, yields, *parameters):
    """A free factor k scales the background in both regions."""
    channels = {
        "sr": ([counts[0]], ([3], "mu"), ([yields[0]], "k")),
        "cr": ([counts[1]], ([yields[1]], "k")),
    }
    return _workspace(channels, *parameters)


def _free_factor_at_bound(seed):
    model = with_control_region((12, 40), (0.25, 1))
    results = _solved(model, ["method1"], seed)
    yield from _as_quadrature(model, results)
    yield _warns(results["method1"], "'k'", "bound", "10")


def _negative_bound(build, limit, seed):
    """`build` makes the model with negative lower bounds, or its twin with bounds of zero."""
    results = [_solved(build(negative), ["method1"], seed)["method1"] for negative in (True, False)]
    for result in results:
        yield from _quantiles("method1", result, [0.95], [limit])
    if all(isinstance(result, hrp.Posterior) for result in results):
        draws, twin = (result.diagnostics.draws for result in results)
        yield Check(f"{draws} draws, and {twin} with bounds of 0", draws / twin / _MORE_DRAWS)


def empty_control_region(negative):
    return with_control_region((2, 0), (1, 2), {"name": "k", "bounds": [[-20 * negative, 20]]})


def _abcd(negative):
    return loaded({"card.txt": _ABCD.format(low=-10 * negative)})


def _lumi_bounds(seed):
    limits = []
    for low in (0, 1e-10):
        lumi = {"auxdata": [1], "sigmas": [0.017], "inits": [1], "bounds": [[low, 10]]}
        channels = {"a": ([5], ([3], "mu", "lumi"), ([4], "lumi"))}
        model = _workspace(channels, {"name": "lumi"} | lumi)
        results = _solved(model, ["flat"], seed)
        yield from _as_quadrature(model, results)
        if isinstance(found := results["flat"], hrp.Posterior):
            limits.append((found.upper_limit(), found.ppf_error(0.95)))
    if len(limits) == 2:
        (first, error), (second, other) = limits
        yield _close("a bound of 0 against 1e-10", first, second, 3 * math.hypot(error, other))


def _bands(card, truth, seed, **options):
    """`truth` has limits by their number of standard deviations. Within 3 errors plus 1%."""
    model = loaded({"card.txt": card}, **options)
    found = hrp.expected(model, "method1", asimov=True, seed=seed, progress=False)
    yield _holds("the bands converge", found.converged)
    for sigmas, value in truth.items():
        tolerance = 3 * found.upper_limit_errors[sigmas + 2] + 0.01 * value
        yield _close(f"the limit at {sigmas:+}σ", found.upper_limits[sigmas + 2], value, tolerance)


def _interference(mean, count, truth, seed):
    """Within three errors, and the rounding of a value with four digits."""
    likelihood = hrp.Likelihood(
        observed=count,
        log_likelihood=lambda n, value, _: special.xlogy(n, mean(value)) - mean(value),
        simulate=lambda value, _, rng: rng.poisson(mean(value)),
    )
    found = hrp.posterior(likelihood, "method1", seed=seed, progress=False)
    yield _holds("method1 converges", found.diagnostics.converged)
    for level, value in truth.items():
        tolerance = 3 * found.ppf_error(level) + 5e-4 * 10 ** math.floor(math.log10(value))
        yield _close(f"method1 at {level:.0%}", found.ppf(level), value, tolerance)


POSTERIORS = {case["name"]: partial(_listed, case) for case in HARD} | {
    "two-modes": _two_modes,
    "negative-background-bin": _negative_background_bin,
    "free-factor-at-bound": _free_factor_at_bound,
    "negative-bound": partial(_negative_bound, empty_control_region, 1.732),
    "negative-bounds-abcd": partial(_negative_bound, _abcd, 1.879),
    "lumi-bounds": _lumi_bounds,
}
BANDS = {
    f"bands-{case['name']}": partial(
        _bands, case["card"], dict(enumerate(case["upper_limits"], -2))
    )
    for case in EXPECTED
} | {
    "prior-centre": partial(
        _bands, _PRIOR_CENTRE, {0: 2.87}, priors={"k": hrp.Gamma.from_estimate(2, 0.1)}
    )
}
INTERFERENCE = {
    "interference-square": partial(_interference, lambda x: 10 - 4 * x + x**2, 6, {0.95: 4.292}),
    "interference-root": partial(
        _interference, lambda x: 10 + x - 4 * np.sqrt(x), 7, {0.5: 7.553, 0.95: 20.12}
    ),
}
