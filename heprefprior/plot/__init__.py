"""Plots of models and results. Each returns its matplotlib axes, and saves nothing.

All take `ax` for the axes to draw on, an experiment's `style`, the `status`, `luminosity` and
`energy` of its label, and `text` to replace any of the plot's texts. Each function's docstring
explains them.
"""

from heprefprior.plot._densities import posterior, prior
from heprefprior.plot._joint import contours, corner
from heprefprior.plot._postfit import breakdown, channels, correlation, impacts, pulls
from heprefprior.plot._scan import scan
from heprefprior.plot._studies import coverage, evidence, expected, robustness
from heprefprior.plot._templates import templates, variations, yields

__all__ = [
    "breakdown",
    "channels",
    "contours",
    "corner",
    "correlation",
    "coverage",
    "evidence",
    "expected",
    "impacts",
    "posterior",
    "prior",
    "pulls",
    "robustness",
    "scan",
    "templates",
    "variations",
    "yields",
]
