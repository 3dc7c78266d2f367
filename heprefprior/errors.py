"""The exceptions and the warning that heprefprior raises."""


class HepRefPriorError(Exception):
    """The base of every error that heprefprior raises on purpose."""


class InputError(HepRefPriorError, ValueError):
    """A file or an argument cannot be used. The message names the cause and the place."""


class ImproperPosteriorError(HepRefPriorError):
    """The posterior, or the prior that a method needs, does not exist for this model."""


class SamplerError(HepRefPriorError):
    """A sampler is unknown, failed to load, failed to run, or broke the sampler protocol."""


class HepRefPriorWarning(UserWarning):
    """The input was repaired, or a result falls short of what was asked."""
