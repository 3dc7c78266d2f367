"""The model of an experiment that is repeated."""

from dataclasses import replace

from heprefprior.model.binned import Model
from heprefprior.model.channel import BinPrior, Sample
from heprefprior.model.edits import with_renamed
from heprefprior.model.modifiers import Formula
from heprefprior.model.priors import Gamma, LogNormal, TruncatedNormal


def scaled(model: Model, times: int) -> Model:
    """For the summed counts of replications that share all nuisance parameters."""

    def bin_prior(old: BinPrior) -> BinPrior:
        prior = old.prior
        if isinstance(prior, Gamma):
            prior = Gamma(prior.shape, prior.rate / times)
        elif isinstance(prior, LogNormal):
            prior = LogNormal(prior.median * times, prior.log_std)
        elif isinstance(prior, TruncatedNormal):
            prior = TruncatedNormal(prior.loc * times, prior.scale * times)
        return replace(old, mean=old.mean * times, prior=prior)

    channels = tuple(
        replace(
            channel.with_bin_priors(bin_prior),
            samples=tuple(sample.divided(1 / times) for sample in channel.samples),
            floor=None if channel.floor is None else channel.floor * times,
        )
        for channel in model.channels
    )
    return replace(model, channels=channels)


def repeated(model: Model, times: int) -> Model:
    """For replications that each have their own counts and their own nuisance parameters."""
    if times == 1:
        return model
    parts = [_replica(model, f" (replication {number})") for number in range(1, times + 1)]
    channels = tuple(channel for part in parts for channel in part.channels)
    nuisances = tuple(nuisance for part in parts for nuisance in part.nuisances)
    return replace(model, channels=channels, nuisances=nuisances)


def _replica(model: Model, ending: str) -> Model:
    """The model with this ending on the names of its channels, parameters and formulas."""

    def sample(old: Sample) -> Sample:
        modifiers = (
            replace(m, name=m.name + ending) if isinstance(m, Formula) else m for m in old.modifiers
        )
        return replace(old, modifiers=tuple(modifiers))

    model = with_renamed(model, {old.name: old.name + ending for old in model.nuisances})
    channels = (replace(own.with_samples(sample), name=own.name + ending) for own in model.channels)
    return replace(model, channels=tuple(channels))
