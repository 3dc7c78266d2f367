"""Plots of models and results. Each returns its matplotlib axes, and saves nothing.

All take `ax`, and these keywords:

style: "CMS", "ATLAS", "LHCb", "ALICE", or "none" for matplotlib's current settings.
status: what follows the experiment's name, such as "Preliminary".
luminosity: in fb⁻¹.
energy: of the collisions, in TeV.
text: a mapping from texts of the plot, as it shows them, to their replacements.
"""

from heprefprior.plot._densities import posterior, prior
from heprefprior.plot._evidence import evidence
from heprefprior.plot._joint import contours, corner
from heprefprior.plot._postfit import breakdown, channels, correlation, impacts
from heprefprior.plot._rows import pulls, robustness
from heprefprior.plot._scan import scan
from heprefprior.plot._studies import coverage, expected
from heprefprior.plot._templates import templates, yields
from heprefprior.plot._variations import variations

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
