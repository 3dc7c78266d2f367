"""The look of a theory prediction, and the band of its uncertainty."""

from typing import Any, TypeAlias

import numpy as np

from heprefprior._checks import floats
from heprefprior._types import Array
from heprefprior.errors import InputError

Uncertainty: TypeAlias = float | tuple[float, float]
"""Relative: the same both ways, or down and up."""

THEORY = "#8c1127"
THEORY_BAND: dict[str, Any] = {"color": THEORY, "alpha": 0.25, "linewidth": 0}


def band_factors(uncertainty: object, name: str = "theory_band") -> Array:
    """What multiplies the prediction at the lower and at the upper edge of its band."""
    sizes = floats(uncertainty, name)
    if sizes.ndim == 0:
        sizes = np.repeat(sizes, 2)
    if sizes.shape != (2,) or not (0 <= sizes[0] < 1 and 0 <= sizes[1] < np.inf):
        raise InputError(
            f"{name} must be a relative uncertainty, such as 0.1 for 10%, or a pair (down, up) of "
            f"them, with none negative and down below 1; got {uncertainty!r}"
        )
    return np.array([1 - sizes[0], 1 + sizes[1]])
