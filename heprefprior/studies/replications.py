"""The model of an experiment that is repeated."""

from dataclasses import replace

from heprefprior.model.binned import Model
from heprefprior.model.channel import BinPrior, Channel, Sample
from heprefprior.model.modifiers import Factor, Formula, Modifier, Morph, Norm
from heprefprior.model.priors import Gamma, LogNormal, TruncatedNormal


def scaled(model: Model, times: int) -> Model:
    """For the summed counts of replications that share all nuisance parameters."""

    def sample(old: Sample) -> Sample:
        modifiers = tuple(
            replace(m, down=m.down * times, up=m.up * times) if isinstance(m, Morph) else m
            for m in old.modifiers
        )
        yields, variances = old.yields * times, old.variances * times**2
        return replace(old, yields=yields, variances=variances, modifiers=modifiers)

    def bin_prior(old: BinPrior | None) -> BinPrior | None:
        if old is None:
            return None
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
            channel,
            samples=tuple(map(sample, channel.samples)),
            signal_prior=bin_prior(channel.signal_prior),
            background_prior=bin_prior(channel.background_prior),
            floor=None if channel.floor is None else channel.floor * times,
        )
        for channel in model.channels
    )
    return replace(model, channels=channels)


def repeated(model: Model, times: int) -> Model:
    """For replications that each have their own counts and their own nuisance parameters."""
    if times == 1:
        return model
    endings = [f" (replication {number})" for number in range(1, times + 1)]
    return replace(
        model,
        channels=tuple(_renamed(c, ending) for ending in endings for c in model.channels),
        nuisances=tuple(
            replace(n, name=n.name + ending) for ending in endings for n in model.nuisances
        ),
    )


def _renamed(channel: Channel, ending: str) -> Channel:
    def names(old: tuple[str | None, ...]) -> tuple[str | None, ...]:
        return tuple(None if name is None else name + ending for name in old)

    def modifier(old: Modifier) -> Modifier:
        if isinstance(old, Norm | Factor | Morph):
            return replace(old, nuisance=old.nuisance + ending)
        if isinstance(old, Formula):
            own = tuple(name + ending for name in old.nuisances)
            return replace(old, name=old.name + ending, nuisances=own)
        return replace(old, nuisances=names(old.nuisances))

    return replace(
        channel,
        name=channel.name + ending,
        samples=tuple(
            replace(sample, modifiers=tuple(map(modifier, sample.modifiers)))
            for sample in channel.samples
        ),
        total_shift=None if channel.total_shift is None else names(channel.total_shift),
    )
