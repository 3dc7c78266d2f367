"""Every kind of plot, with the inputs that are hardest to lay out."""

from dataclasses import replace

import heprefprior as hrp
from heprefprior.model.binned import Parameter
from tests.results import made

METHODS = ("method1", "method2", "flat")


def three(make, *values):
    return [make(method, value) for method, value in zip(METHODS, values, strict=True)]


def posteriors(scale=1.0):
    return three(lambda method, shape: made.posterior(shape, scale, method), 4.5, 4.3, 5.2)


def named_posteriors():
    return {name: made.posterior(3 + i) for i, name in enumerate(made.AWKWARD_NAMES)}


def blind_scan():
    scan = made.mass_scan()
    points = tuple(replace(point, observed=None, observed_error=None) for point in scan.points)
    return replace(scan, points=points, crossings=scan.crossings[1:])


plot = hrp.plot
GALLERY = {
    "posterior": lambda **k: plot.posterior(posteriors(), **k),
    "posterior-names": lambda **k: plot.posterior(named_posteriors(), kind="central", cl=0.68, **k),
    "posterior-tiny": lambda **k: plot.posterior(posteriors(1e-9), **k),
    "posterior-narrow": lambda **k: plot.posterior(made.posterior(1e7, parameter=Parameter()), **k),
    "posterior-pole": lambda **k: plot.posterior(made.posterior(0.5), **k),
    "posterior-log": lambda **k: plot.posterior(made.heavy_tailed(), log_y=True, **k),
    "posterior-numbers": lambda **k: plot.posterior(
        posteriors(), kind="central", cl=0.68, numbers=True, theory=9, theory_band=0.1, **k
    ),
    "prior": lambda **k: plot.prior(three(made.prior, 0.0, 1.0, 1e9), **k),
    "templates": lambda **k: plot.templates(made.model(), **k),
    "templates-log": lambda **k: plot.templates(made.model(3, 8, scale=1e5), log_y=True, **k),
    "templates-many": lambda **k: plot.templates(
        made.model(24, 2, [f"a_long_sample_name_{i}" for i in range(20)]), **k
    ),
    "templates-blind": lambda **k: plot.templates(made.model(blind=True), **k),
    "templates-count": lambda **k: plot.templates(
        hrp.counting(observed=9, signal=1, background=1), **k
    ),
    "postfit": lambda **k: plot.templates(made.postfit(), signal="overlaid", panel="pulls", **k),
    "postfit-impacts": lambda **k: plot.impacts(made.postfit(), **k),
    "postfit-correlation": lambda **k: plot.correlation(made.postfit(), **k),
    "postfit-channels": lambda **k: plot.channels(made.postfit(), **k),
    "evidence": lambda **k: plot.evidence(made.evidence(), **k),
    "pulls": lambda **k: plot.pulls(made.sampled(12), **k),
    "pulls-many": lambda **k: plot.pulls(made.sampled(60), **k),
    "expected": lambda **k: plot.expected(
        three(made.expected, 3, 2.9, 3.6), observed=[4, 3.8, 5], **k
    ),
    "coverage": lambda **k: plot.coverage([made.coverage(m) for m in METHODS], log_x=True, **k),
    "scan": lambda **k: plot.scan(made.mass_scan(), log_y=True, theory_band=0.2, **k),
    "scan-blind": lambda **k: plot.scan(blind_scan(), **k),
    "scan-patches": lambda **k: plot.scan(made.patch_scan(60), **k),
    "scan-plane": lambda **k: plot.scan(
        made.plane_scan(), kind="plane", x_label=r"$m_{\tilde{\chi}}$ [GeV]", **k
    ),
    "scan-names": lambda **k: plot.scan(made.patch_scan(labels=()), **k),
    "robustness": lambda **k: plot.robustness(made.robustness(), **k),
    "coupling": lambda **k: plot.posterior(made.coupling(), numbers=True, theory=0, **k),
    "contours": lambda **k: plot.contours(
        [made.joint(), made.joint(first="$r_s")], theory={"NLO": [(1.2, 0.1), (1, 0.3, 1)]}, **k
    ),
    "corner": lambda **k: plot.corner(made.joint(made.AWKWARD_NAMES, 1000), **k),
}
