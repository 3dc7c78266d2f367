"""Finding samplers by name. The built-in ones are entry points like any other."""

from functools import cache

from heprefprior._checks import listed
from heprefprior.errors import SamplerError
from heprefprior.samplers.protocol import Sampler

GROUP = "heprefprior.samplers"
DEFAULT = "hmc"


def available() -> tuple[str, ...]:
    """The names of the installed samplers. None of them is loaded.

    Example:
        >>> import heprefprior as hrp
        >>> "hmc" in hrp.samplers.available()
        True
    """
    from importlib.metadata import entry_points

    return tuple(sorted(entry_points(group=GROUP).names))


@cache
def _default() -> tuple[str, Sampler]:
    """Searching the entry points takes as long as a small run does."""
    return resolve(DEFAULT)


def resolve(sampler: str | Sampler | None) -> tuple[str, Sampler]:
    """A sampler's name and an instance of it, from its name, its class or itself."""
    if sampler is None:
        return _default()
    if isinstance(sampler, str):
        from importlib.metadata import entry_points

        name, found = sampler, {e.value: e for e in entry_points(group=GROUP, name=sampler)}
        if not found:
            raise SamplerError(f"unknown sampler {name!r}; installed are {listed(available())}")
        if len(found) > 1:
            raise SamplerError(
                f"the sampler name {name!r} is claimed by {' and '.join(found)}; "
                "uninstall one, or pass the sampler as an object"
            )
        origin, entry = next(iter(found.items()))
        load = entry.load
    else:
        name = origin = (sampler if isinstance(sampler, type) else type(sampler)).__name__
        load = lambda: sampler  # noqa: E731
    try:
        loaded = load()
        instance = loaded() if isinstance(loaded, type) else loaded
    except (Exception, SystemExit) as error:
        raise SamplerError(
            f"sampler {name!r} ({origin}) failed to load: {type(error).__name__}: {error}"
        ) from error
    if not isinstance(instance, Sampler):
        raise SamplerError(f"sampler {name!r} ({origin}) has no method sample(target, rng)")
    return name, instance
