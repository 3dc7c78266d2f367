"""Results made from known distributions and fixed numbers, for the tests of all output."""

import math
from dataclasses import replace

import numpy as np
from scipy import stats

from heprefprior._files import InputFile
from heprefprior._notes import Note, Notes
from heprefprior.model.binned import Parameter
from heprefprior.model.build import build_model
from heprefprior.model.channel import Axis, Channel, Sample
from heprefprior.model.gamma_bins import GammaBins
from heprefprior.results.coverage import Coverage
from heprefprior.results.density import Density, LineDensity
from heprefprior.results.evidence import Evidence
from heprefprior.results.expected import Expected
from heprefprior.results.joint import JointPosterior
from heprefprior.results.posterior import Posterior
from heprefprior.results.postfit import Alone, Estimate, FitChannel, PostFit, Process
from heprefprior.results.prediction import Moments, Prediction
from heprefprior.results.prior import Prior
from heprefprior.results.robustness import Robustness, Variant
from heprefprior.results.sampling import Diagnostics, Draws, Pull
from heprefprior.results.scan import Crossing, Scan, ScanPoint

AWKWARD_NAMES = ("t#bar{t}", "$PROCESS", "W_jets [b]", r"_$\frac$ <b>&")
PARAMETER = Parameter("σ", "pb", 3.46, r"$\sigma_{t\bar{t}}$")
COMMON = {
    "parameter": PARAMETER,
    "match": "mean",
    "family": "gamma",
    "warnings": (
        Note(
            "poor-background",
            "Background with w < √(v/2)",
            ["sample '$PROCESS'"],
            "Repaired",
            {"bins": 2},
        ),
    ),
    "inputs": (InputFile("https://example.org/tôp.root", "sha256:" + "0123456789abcdef" * 4),),
}
BAND = np.array([0.52, 0.71, 1.0, 1.43, 2.01])


def tabulated(distribution, lower_power, tail_index=math.inf, *, error=1e-8, nodes=120):
    log_x = np.linspace(*np.log([distribution.ppf(1e-7), distribution.isf(1e-9)]), nodes)
    x = np.exp(log_x)
    tail = np.minimum(distribution.cdf(x), distribution.sf(x))
    upper_power = float(x[-1] * distribution.pdf(x[-1]) / distribution.sf(x[-1]))
    log_density = distribution.logpdf(x) + log_x
    return Density(log_x, log_density, error * np.sqrt(tail), lower_power, upper_power, tail_index)


def posterior(shape=4.5, scale=1.0, method="method1", **changes):
    """A gamma distribution."""
    density = tabulated(stats.gamma(shape, scale=scale), shape)
    bins = GammaBins(*np.array([[1.0, 0.0], [25.0, np.inf], [0.0, 2.5], [np.inf, 0.5]]))
    return replace(Posterior(method=method, _density=density, _bins=bins, **COMMON), **changes)


def heavy_tailed():
    """It diverges at zero, and has no mean."""
    return posterior(_density=tabulated(stats.betaprime(0.5, 0.5), 0.5, 0.5, nodes=300))


def sampled(pulls=6, *, converged=True):
    rng = np.random.default_rng(1)
    names = [*AWKWARD_NAMES, *(f"JET_EffectiveNP_{i}_restTerm" for i in range(pulls))][:pulls]
    made = [Pull(name, rng.normal(0, 0.7), rng.uniform(0.4, 1), 0.0, 1.0) for name in names]
    made[-1] = Pull("mu_ttbar", 1.0234, 0.0561, None, None, mean_error=0.0007, std_error=0.0005)
    made.append(Pull("background[SR][3]", 2.1, 0.2, 2.0, 0.25, per_bin=True))
    values = rng.normal(size=(12, len(made) + 1))
    return posterior(
        _density=tabulated(stats.gamma(4.5), 4.5, error=0.007),
        _bins=None,
        _moment_errors=(0.015, 0.012),
        diagnostics=Diagnostics("hmc", 0, 64000, 64, 20000.5, 1.002, 0, 0.0049, 0.005, converged),
        pulls=tuple(made),
        draws=Draws(("σ", *(pull.name for pull in made)), values, np.full(12, 1 / 12)),
    )


def on_the_line(pdf, reach, centre=0.3, width=1.5, power=40.0, index=math.inf, error=1e-8):
    """The table of a density out to ±`reach`, with `error` = 1/√(independent draws)."""
    y = np.linspace(*np.arcsinh((np.array(reach) - centre) / width), 500)
    heights = np.log(pdf(centre + width * np.sinh(y)) * np.cosh(y))
    table = Density(y, heights, 0 * y, power, power, index)
    errors = error * np.sqrt(table.cdf(np.exp(y)) * table.sf(np.exp(y)))
    return LineDensity(centre, width, replace(table, cdf_error=errors))


def two_modes(x):
    return 0.3 * stats.norm.pdf(x, -2, 0.3) + 0.7 * stats.norm.pdf(x, 2.5, 0.5)


def coupling(density=None, **changes):
    """By default it has the density `two_modes`."""
    run = sampled(2)
    return replace(
        run,
        parameter=Parameter("c", "TeV⁻²", 1.0, signed=True),
        _density=density or on_the_line(two_modes, (-4, 6), error=0.007),
        draws=replace(run.draws, names=("c", *run.draws.names[1:])),
        **changes,
    )


def joint(names=("σ/t", "c", "$r_s"), points=4000, method="method1", **changes):
    """The second is a standard normal and signed. The others are e^(z/4) for standard normals z,
    the first of which has a correlation of 0.6 with the second."""
    rng, run = np.random.default_rng(3), replace(sampled(2), method=method)
    values = rng.normal(size=(points, len(names)))
    values[:, 0] = 0.8 * values[:, 0] + 0.6 * values[:, 1]
    values = np.where(np.arange(len(names)) == 1, values, np.exp(values / 4))
    positive = tabulated(stats.lognorm(0.25), 20.0, error=0.007)
    line = on_the_line(stats.norm.pdf, (-7, 7), error=0.007)
    parts = [
        replace(run, parameter=Parameter(name, "pb" * (k == 0), 1.0, None, k == 1), _density=own)
        for k, name in enumerate(names)
        for own in [line if k == 1 else positive]
    ]
    draws = Draws(
        (*names, *run.draws.names[1:]),
        np.hstack([values[:12], run.draws.values[:, 1:]]),
        run.draws.weights,
    )
    parts = [replace(parts[0], draws=draws), *(replace(p, pulls=(), draws=None) for p in parts[1:])]
    correlation = np.corrcoef(values.T)
    weighted = Draws(tuple(names), values, np.full(points, 1 / points))
    errors = 0.01 * np.abs(1 - correlation**2)
    return JointPosterior(tuple(parts), correlation, errors, weighted, **changes)


def prior(method="method1", background=1.0):
    return Prior(method, PARAMETER, lambda x: ((x + background) ** -0.5, 0 * x))


def expected(method="method1", median=3.0):
    bands = [tuple((scale * BAND).tolist()) for scale in (median, 0.02, 1.1, 0.01, 0.9, 0.004)]
    return Expected(
        method, PARAMETER, 0.0, 0.95, *bands, "toys", "exact", 10000, 0,
        **{key: value for key, value in COMMON.items() if key != "parameter"},
    )  # fmt: skip


def coverage(method="method1", replications=(1, 2, 5, 10, 50, 100)):
    excess = 0.04 / np.sqrt(replications)
    return Coverage(
        method=method,
        true_value=1.0,
        cl=0.95,
        interval_cl=0.68,
        replications=tuple(replications),
        upper_limit_coverage=tuple((0.95 + excess).tolist()),
        upper_limit_coverage_errors=(0.0022,) * len(replications),
        interval_coverage=tuple((0.68 - excess).tolist()),
        interval_coverage_errors=(0.0047,) * len(replications),
        toys=(0, *[10000] * (len(replications) - 1)),
        route="exact",
        seed=0,
        **COMMON,
    )


def _point(name, coordinates, median, factor, theory):
    band = tuple((median * BAND).tolist())
    errors = tuple((0.01 * median * BAND).tolist())
    return ScanPoint(name, coordinates, factor * median, 0.005 * median, band, errors, theory)


def mass_scan():
    masses = np.arange(200.0, 700, 100).tolist()
    theory = tuple((mass, 40 * (200 / mass) ** 5) for mass in masses)
    points = tuple(_point(f"{mass:g}", (mass,), 600 / mass, 1.2, value) for mass, value in theory)
    crossings = (Crossing("observed", 365.1, "below"), Crossing("expected", 382.2, "below"))
    return Scan(
        method="method1", cl=0.95, coordinate_names=("mass",), points=points, axis=0, toys=10000,
        ensemble="toys", theory=theory, crossings=crossings, **COMMON,
    )  # fmt: skip


def patch_scan(size=6, *, labels=("m1", "m2")):
    """Points in two coordinates, or with names only."""
    grid = [(150.0 + 50 * (i // 3), 25.0 * (i % 3)) for i in range(size)]
    points = tuple(
        _point(
            f"C1N2_Wh_{a:g}_{b:g}", (a, b)[: len(labels)], 0.1 * 1.05**i, 0.8 + 0.2 * (i % 3), 1.0
        )
        for i, (a, b) in enumerate(grid)
    )
    return Scan(
        method="flat", cl=0.95, coordinate_names=labels, points=points, axis=None, toys=0,
        ensemble="asimov",
        parameter=Parameter(),
    )  # fmt: skip


def plane_scan():
    """The observed limit equals the theory on the line m1 + m2 = 700."""
    grid = [(a, b) for a in range(200, 1001, 100) for b in range(0, a - 100, 75)]
    points = tuple(
        _point(f"{a}_{b}", (a * 1.0, b * 1.0), math.exp((a + b - 700) / 300) / 1.2, 1.2, 1.0)
        for a, b in grid
    )
    return replace(patch_scan(), points=points)


def robustness():
    choices = [("nominal", "method1"), ("method", "method2"), ("family", "truncated-normal")]
    choices += [("match", "mode"), *(("systematics", f"without {n}") for n in AWKWARD_NAMES)]
    variants = [
        Variant(choice, name, 8.4 - 0.2 * i, 0.04, 4.1 - 0.05 * i, (2.5, 6.5 - 0.1 * i))
        for i, (choice, name) in enumerate(choices)
    ]
    variants.insert(2, Variant("method", "flat", reason="the posterior is improper"))
    return Robustness(method="method1", cl=0.95, variants=tuple(variants), **COMMON)


def _prediction(means, spread):
    """From the means by sample, the last of which is the signal."""

    def moments(mean):
        return Moments(mean, spread * mean, 0.01 * spread * mean, 0.007 * spread * mean)

    rows = np.array(list(means.values()))
    totals = map(moments, (rows.sum(axis=0), rows[:-1].sum(axis=0), rows[-1]))
    return Prediction(*totals, {name: moments(mean) for name, mean in means.items()})


def postfit(names=AWKWARD_NAMES, pulls=6):
    """Channels of 3, 2 × 2 and 1 bins. Sample k has k·i events in bin i, and 10% more once fit."""
    post, p_value, edges = sampled(pulls), Estimate(0.31, 0.004), np.array([100.0, 120, 150, 200])
    grid = (Axis("$p_T$ [GeV]", np.array([0.0, 50, 100])), Axis("flavour", None, ("e", "μ")))
    alone, none = Alone(4.4, 0.02, (2.1, 7.3)), Alone(reason="it has no signal")
    channels = (
        FitChannel("SR $1", np.array([12.0, 25, 31]), edges, "m_T [GeV]", None, (), p_value, alone),
        FitChannel("<i>/CR", np.array([40.0, 55, 70, 77]), None, "", None, grid, p_value, none),
        FitChannel("count", np.array([52.0]), None, "", None, (), Estimate(0.0012, 0.0003)),
    )

    def yields(scale, spread):
        means = {name: scale * k * np.arange(1.0, 9) for k, name in enumerate(names, 1)}
        means[names[-1]][-1] = 0
        sums = {name: np.add.reduceat(mean, [0, 3, 7]) for name, mean in means.items()}
        projections = tuple(
            _prediction({n: m[3:7].reshape(2, 2).sum(axis) for n, m in means.items()}, spread)
            for axis in (1, 0)
        )
        return replace(
            _prediction(means, spread),
            sums=_prediction(sums, spread),
            projections={"<i>/CR": projections},
        )

    processes = [Process(name, "background") for name in names[:-1]]
    processes.append(Process(names[-1], "signal", "$t$ channel"))
    correlation = np.corrcoef(post.draws.values.T)
    shares = {"data statistics": 0.64, "MC statistics": -0.001, names[0]: 0.25}
    return PostFit(
        post, channels, tuple(processes), yields(1.0, 0.2), yields(1.1, 0.05), 0.42, 0.003,
        {pull.name: Estimate((-0.7) ** k, 0.012) for k, pull in enumerate(post.pulls)},
        {name: Estimate(share, 0.004) for name, share in shares.items()},
        post.draws.names, correlation, 0.01 * (1 - correlation**2), post.warnings, post.inputs,
    )  # fmt: skip


def evidence():
    """Nine events over a background of two."""
    values = np.linspace(0, 20, 21)
    curve = 9 * np.log1p(values / 2) - values
    return Evidence(
        PARAMETER, "sampled", 3.0, curve[3], 0.012, math.sqrt(2 * curve[7]), 0.005, 7.0,
        values, curve, 0.004 * values, COMMON["warnings"], COMMON["inputs"],
    )  # fmt: skip


def after_the_fit():
    return {"postfit": postfit(), "evidence": evidence()}


def one_of_each():
    return {
        "exact": posterior(),
        "sampled": sampled(),
        "expected": expected(),
        "coverage": coverage(),
        "scan": mass_scan(),
        "robustness": robustness(),
    }


def model(channels=1, bins=20, backgrounds=AWKWARD_NAMES, *, blind=False, scale=1.0):
    rng = np.random.default_rng(2)
    x = np.linspace(0, 1, bins)
    made = []
    for index in range(channels):
        shapes = [scale * 30 / (1 + k) * np.exp(-(3 - k % 4) * x) for k in range(len(backgrounds))]
        samples = [
            Sample(n, "background", y, y / 5) for n, y in zip(backgrounds, shapes, strict=True)
        ]
        signal = scale * 12 * x**2
        samples.append(Sample("tchan", "signal", signal, signal / 50, label="$t$ channel"))
        counts = None if blind else rng.poisson(sum(shapes) + signal).astype(float)
        name = f"SR_{index} $high$ m_CT"
        edges = np.linspace(100, 200, bins + 1)
        made.append(Channel(name, counts, tuple(samples), edges=edges, axis_label="m_{T} [GeV]"))
    return build_model(made, notes=Notes(), parameter=PARAMETER, match="mean")
