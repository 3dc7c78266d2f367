"""Shared keyword arguments look and behave as if each function listed them."""

import inspect
from typing import Annotated, Unpack

import pytest

from heprefprior._keywords import Default, Keywords, spelled_out


class Seeded(Keywords, total=False):
    """A group.

    Args:
        seed: Where the random numbers start,
            on two lines.
        label: What the group says.
    """

    seed: Annotated[int, Default(1)]
    label: str | None


class Run(Seeded, total=False):
    """A group that extends another.

    Args:
        precision: The error to reach.
    """

    precision: Annotated[float, Default(0.01)]


@spelled_out(precision=0.05)
def run(model, *, cl=0.95, **options: Unpack[Run]):
    """A function.

    Args:
        model: Its own argument.
        cl: Its own keyword.
        label: What the function says.

    Example:
        >>> run("model")["seed"]
        1
    """
    return options


def test_the_signature_lists_each_keyword_with_its_type_and_default():
    assert str(inspect.signature(run)) == (
        "(model, *, cl=0.95, seed: int = 1, label: str | None = None, precision: float = 0.05)"
    )


def test_the_docstring_explains_each_keyword_once():
    assert inspect.getdoc(run).split("\n\n")[1:] == [
        "Args:\n"
        "    model: Its own argument.\n"
        "    cl: Its own keyword.\n"
        "    seed: Where the random numbers start,\n"
        "        on two lines.\n"
        "    label: What the function says.\n"
        "    precision: The error to reach.",
        'Example:\n    >>> run("model")["seed"]\n    1',
    ]


def test_the_function_receives_the_defaults_of_what_is_not_given():
    assert run(model="model", seed=7) == {"seed": 7, "label": None, "precision": 0.05}


def test_an_unknown_keyword_is_a_type_error_that_offers_the_nearest():
    with pytest.raises(
        TypeError, match=r"run\(\) got an unexpected keyword argument 'sed'.*'seed'"
    ):
        run("model", sed=7)
