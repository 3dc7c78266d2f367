"""The exceptions and the warning that heprefprior raises."""


class HepRefPriorError(Exception):
    """The base of every error that heprefprior raises on purpose. Catch it to catch them all.

    Example:
        >>> import heprefprior as hrp
        >>> try:
        ...     hrp.Gamma(shape=-1, rate=1)
        ... except hrp.HepRefPriorError as error:
        ...     print(type(error).__name__)
        InputError
    """


class InputError(HepRefPriorError, ValueError):
    """A file or an argument cannot be used. The message names the cause and the place.

    Example:
        >>> import heprefprior as hrp
        >>> try:
        ...     hrp.counting(observed=3, signal=-1.0)
        ... except hrp.InputError as error:
        ...     print(error)
        signal must be finite and not negative; got -1.0
    """


class ImproperPosteriorError(HepRefPriorError):
    """The posterior, or the prior that a method needs, does not exist for this model.

    With an efficiency as uncertain as this one, the flat prior has no posterior.

    Example:
        >>> import heprefprior as hrp
        >>> model = hrp.counting(observed=3, signal=hrp.Gamma(1, 1), background=1.0)
        >>> try:
        ...     hrp.posterior(model, "flat")
        ... except hrp.ImproperPosteriorError:
        ...     print("no posterior")
        no posterior
    """


class SamplerError(HepRefPriorError):
    """A sampler is unknown, failed to load, failed to run, or broke the sampler protocol.

    Example:
        >>> import heprefprior as hrp
        >>> model = hrp.counting(observed=3, signal=hrp.LogNormal(1, 0.1), background=1.0)
        >>> try:
        ...     hrp.posterior(model, sampler="gibbs")
        ... except hrp.SamplerError as error:
        ...     print("gibbs" in str(error))
        True
    """


class HepRefPriorWarning(UserWarning):
    """The input was repaired, or a result falls short of what was asked.

    Models and results also keep their warnings, and `strict=True` turns them into errors.

    Example:
        >>> import heprefprior as hrp
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore", category=hrp.HepRefPriorWarning):
        ...     model = hrp.counting(observed=2.5, signal=1.0)
        >>> [warning.kind for warning in model.warnings]
        ['fractional-data']
    """
