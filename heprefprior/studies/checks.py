"""Refusals of the models that a study does not apply to."""

from heprefprior._checks import listed
from heprefprior.errors import InputError
from heprefprior.model.binned import Model


def check_one_parameter(model: Model, who: str) -> None:
    if names := [parameter.name for parameter in model.parameters if model._other_parameters]:
        raise InputError(
            f"{who} is about one parameter of interest, and the model has {len(names)}: "
            f"{listed(names)}. Read it with just one, and the other signals as backgrounds; or use "
            "joint_posterior, postfit or robustness, which take several"
        )


def check_linear(model: Model, who: str, remedy: str) -> None:
    """Refuse all but one parameter that is not signed, with the signal in proportion to it."""
    check_one_parameter(model, who)
    if not model._linear:
        kind = "is signed" if model.parameter.signed else "enters squared"
        raise InputError(
            f"{who} needs a signal in proportion to a parameter that is not negative, but "
            f"{model.parameter.name!r} {kind}. {remedy}"
        )
