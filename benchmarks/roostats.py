"""The RooStats peers: a `Model` built with HistFactory, and its flat-prior limit.

The model is built as its users would: overall and histogram systematics, one gamma factor per bin
for the signal and one for the summed background, and the binned likelihood. Times leave out the
building of the workspace, and include all that the calculator needs.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy import stats

import heprefprior as hrp
from benchmarks.common import Unavailable, timed
from heprefprior.model.channel import ROLES
from heprefprior.model.modifiers import Morph, Norm

STEPS = 200_000
_BURN_IN = 0.025
_RANGE = 4.5  # of a nuisance parameter, in standard deviations on each side
_POI_MARGIN = 1.5  # beyond the 99.9% quantile
_STEPS_IN_A_RANGE = 4.0
_SCAN_POINTS = 100


@dataclass(frozen=True)
class Runs:
    seconds: float
    """The mean time of one run."""
    limits: tuple[float, ...]
    """The 95% upper limit of each run."""


@cache
def _root() -> Any:
    try:
        import ROOT
    except ImportError:
        raise Unavailable('RooStats needs ROOT: pip install ".[benchmark]"') from None
    ROOT.gErrorIgnoreLevel = ROOT.kError
    ROOT.RooMsgService.instance().setGlobalKillBelow(ROOT.RooFit.FATAL)
    ROOT.TH1.AddDirectory(False)
    return ROOT


def _histogram(name: str, values: np.ndarray, errors: np.ndarray | None = None) -> Any:
    histogram = _root().TH1D(name, "", values.size, 0, values.size)
    for index, value in enumerate(values):
        histogram.SetBinContent(index + 1, value)
        histogram.SetBinError(index + 1, 0 if errors is None else errors[index])
    _root().SetOwnership(histogram, False)  # HistFactory takes it
    return histogram


def _shapes(channel: Any, role: str) -> np.ndarray:
    prior = channel.bin_prior(role)
    if not (prior.uncertain.all() and (prior.prior.shape >= 1 - 1e-9).all()):
        raise ValueError("HistFactory's Poisson constraints need gamma shapes of at least 1")
    return prior.prior.shape


def _sample(channel: Any, sample: Any, highest: float) -> Any:
    factory = _root().RooStats.HistFactory
    mean, relative = channel.bin_prior(sample.role).mean, _shapes(channel, sample.role) ** -0.5
    together = np.array([other.yields for other in channel.with_role(sample.role)])
    scale = mean / together.sum(axis=0)
    errors = mean * relative * np.sqrt(np.abs(sample.yields) / np.abs(together).sum(axis=0))
    made = factory.Sample(sample.name)
    made.SetNormalizeByTheory(False)
    made.SetHisto(_histogram(sample.name, scale * sample.yields, errors))
    if sample.role == "signal":
        made.AddNormFactor("sigma", highest / 4, 0, highest)
        own = factory.ShapeSys()
        own.SetName("signal")
        own.SetConstraintType(factory.Constraint.Poisson)
        own.SetErrorHist(_histogram("signal_errors", relative))
        made.AddShapeSys(own)
    else:
        made.ActivateStatError()
    for modifier in sample.modifiers:
        if isinstance(modifier, Norm):
            made.AddOverallSys(modifier.nuisance, modifier.down, modifier.up)
        elif isinstance(modifier, Morph):
            shape = factory.HistoSys()
            shape.SetName(modifier.nuisance)
            name = f"{sample.name}_{modifier.nuisance}"
            shape.SetHistoLow(_histogram(f"{name}_down", scale * modifier.down))
            shape.SetHistoHigh(_histogram(f"{name}_up", scale * modifier.up))
            made.AddHistoSys(shape)
        else:
            raise ValueError(f"no HistFactory form for {modifier}")
    return made


def workspace(model: hrp.Model, highest: float) -> Any:
    """For one channel and one signal sample, with σ between 0 and `highest`."""
    root = _root()
    factory = root.RooStats.HistFactory
    (channel,) = model.channels
    made = factory.Channel("only")
    made.SetData(_histogram("data", model.observed))
    made.SetStatErrorConfig(0.0, "Poisson")
    for sample in channel.samples:
        made.AddSample(_sample(channel, sample, highest))
    measurement = factory.Measurement("peer")
    measurement.SetPOI("sigma")
    measurement.SetLumi(1.0)
    measurement.AddConstantParam("Lumi")
    measurement.AddChannel(made)
    space = factory.HistoToWorkspaceFactoryFast.MakeCombinedModel(measurement)

    # The constraint Poisson(α − 1 | α·γ) is the gamma density of shape α and mean 1.
    for role, prefix in zip(ROLES, ("gamma_signal", "gamma_stat_only"), strict=True):
        for index, shape in enumerate(_shapes(channel, role)):
            name = f"{prefix}_bin_{index}"
            space[f"nom_{name}"].setVal(max(shape - 1, 0))
            ends = stats.gamma(shape, scale=1 / shape).ppf(stats.norm.cdf([-_RANGE, _RANGE]))
            space[name].setRange(*ends)
    for parameter in space["ModelConfig"].GetNuisanceParameters():
        if parameter.GetName().startswith("alpha_"):
            parameter.setRange(-_RANGE, _RANGE)
    return space


def _prepared(model: hrp.Model) -> Any:
    """With the range of σ that a user would have found by a first try."""
    highest = hrp.posterior(model, "flat", precision=0.03, progress=False).ppf(0.999)
    return workspace(model, float(f"{_POI_MARGIN * highest:.2g}"))


def mcmc(model: hrp.Model, seeds: Iterable[int] = range(5), steps: int = STEPS) -> Runs:
    """MCMCCalculator with a flat prior, once for each seed.

    The proposal moves one parameter at a time, as in ROOT's own tutorial, with the ranges and the
    step set so that about half of the moves are accepted.
    """
    root, space = _root(), _prepared(model)
    proposal = root.RooStats.SequentialProposal(_STEPS_IN_A_RANGE)

    def limit() -> float:
        calculator = root.RooStats.MCMCCalculator(space["obsData"], space["ModelConfig"])
        calculator.SetProposalFunction(proposal)
        calculator.SetChainParameters(root.RooArgSet(space["sigma"]))
        calculator.SetNumIters(steps)
        calculator.SetNumBurnInSteps(int(_BURN_IN * steps))
        calculator.SetConfidenceLevel(0.95)
        calculator.SetLeftSideTailFraction(0.0)
        interval = calculator.GetInterval()
        root.SetOwnership(interval, True)
        return float(interval.UpperLimit(space["sigma"]))

    runs = []
    for seed in seeds:
        root.RooRandom.randomGenerator().SetSeed(seed + 1)  # zero would take the clock
        runs.append(timed(limit))
    seconds, limits = zip(*runs, strict=True)
    return Runs(float(np.mean(seconds)), limits)


def bayesian(model: hrp.Model) -> Runs:
    """BayesianCalculator with a flat prior. It integrates numerically, so only few bins will do."""
    root, space = _root(), _prepared(model)
    space.factory("Uniform::flat(sigma)")
    space["ModelConfig"].SetPriorPdf(space["flat"])

    def limit() -> float:
        calculator = root.RooStats.BayesianCalculator(space["obsData"], space["ModelConfig"])
        calculator.SetConfidenceLevel(0.95)
        calculator.SetLeftSideTailFraction(0.0)
        calculator.SetScanOfPosterior(_SCAN_POINTS)
        return float(calculator.GetInterval().UpperLimit())

    seconds, found = timed(limit)
    return Runs(seconds, (found,))
