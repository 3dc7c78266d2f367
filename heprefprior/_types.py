"""Type aliases that all parts of the package use."""

from collections.abc import Mapping, Sequence
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.intp]

Method: TypeAlias = Literal["method1", "method2", "flat", "constructive"]
Match: TypeAlias = Literal["mean", "count", "mode", "median"]
Family: TypeAlias = Literal["gamma", "lognormal", "truncated-normal"]
EmptyBins: TypeAlias = Literal["capped", "paper", "zero"]

_Ends: TypeAlias = tuple[float | None, float | None]
BinRange: TypeAlias = _Ends | Mapping[str, _Ends]
"""For the only axis, or by the names of axes."""
Rebinning: TypeAlias = int | Sequence[float] | Mapping[str, int | Sequence[float]]
"""A factor or the new edges, for all axes or by their names."""

METHODS: tuple[Method, ...] = ("method1", "method2", "flat")
"""Those that every model and every study takes, and the default list."""
ALL_METHODS: tuple[Method, ...] = (*METHODS, "constructive")
MATCHES: tuple[Match, ...] = ("mean", "count", "mode", "median")
FAMILIES: tuple[Family, ...] = ("gamma", "lognormal", "truncated-normal")
EMPTY_BINS: tuple[EmptyBins, ...] = ("capped", "paper", "zero")
