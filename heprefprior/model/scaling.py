"""How signals scale with the parameters of interest: each with a product of one or two of them."""

from collections.abc import Sequence
from dataclasses import replace

from heprefprior._checks import closest, listed
from heprefprior._notes import place
from heprefprior.errors import InputError
from heprefprior.model.binned import Parameter
from heprefprior.model.channel import Channel, Sample, Scaling

MAX_PARAMETERS = 10


def with_components(channels: Sequence[Channel], parameters: Sequence[Parameter]) -> list[Channel]:
    """The channels with each signal's `scaling` checked and in order, and its `interference` set.

    Signals in proportion to the model's only parameter, if that is not signed, get no scaling.
    """
    names = [parameter.name for parameter in parameters]
    if len(names) > MAX_PARAMETERS:
        raise InputError(
            f"the model has {len(names)} parameters of interest; the limit is {MAX_PARAMETERS}"
        )
    if twice := [name for name in dict.fromkeys(names) if names.count(name) > 1]:
        raise InputError(f"the parameters of interest {listed(twice)} are defined twice")
    scalings = {s: _ordered(c, s, names) for c in channels for s in c.with_role("signal")}
    products = set(scalings.values())
    if products and (unused := [n for n in names if not any(n in p for p in products)]):
        raise InputError(f"no signal scales with the parameters of interest {listed(unused)}")
    plain = products <= {(names[0],)} and not parameters[0].signed
    squared = {product[0] for product in products if _is_square(product)}
    signed = {parameter.name for parameter in parameters if parameter.signed}
    negative = {product for sample, product in scalings.items() if (sample.yields < 0).any()}

    def interferes(product: Scaling) -> bool:
        """A term of a squared amplitude, or one that lowers a yield if its parameter is signed."""
        if _is_square(product):
            return False
        return bool(squared & set(product) or (signed & set(product) and product in negative))

    def sample(old: Sample) -> Sample:
        product = () if plain else scalings.get(old, ())
        if product == old.scaling == ():
            return old
        return replace(old, scaling=product, interference=interferes(product))

    return [channel.with_samples(sample) for channel in channels]


def _is_square(product: Scaling) -> bool:
    return len(product) == 2 and product[0] == product[1]


def _ordered(channel: Channel, sample: Sample, names: list[str]) -> Scaling:
    where = place(channel.name, sample.name)
    if not sample.scaling and len(names) > 1:
        raise InputError(f"{where}: `scaling` must say which of {listed(names)} scales this signal")
    if len(sample.scaling) > 2:
        raise InputError(
            f"{where}: a signal scales with a product of at most two parameters; got "
            f"{'*'.join(sample.scaling)!r}"
        )
    for name in set(sample.scaling) - set(names):
        raise InputError(f"{where}: {name!r} is no parameter of interest. {closest(name, names)}")
    return tuple(sorted(sample.scaling or names, key=names.index))
