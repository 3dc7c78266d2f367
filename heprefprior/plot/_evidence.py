"""The Bayes factor against the background alone, as a function of the parameter of interest."""

from typing import Any, Unpack

import numpy as np
from matplotlib.axes import Axes

from heprefprior.errors import InputError
from heprefprior.plot._frame import frame
from heprefprior.plot._series import marked
from heprefprior.plot._style import Look, LookOptions
from heprefprior.plot._text import equals, symbol, with_unit
from heprefprior.results.evidence import Evidence


def evidence(result: Evidence, *, ax: Axes | None = None, **look: Unpack[LookOptions]) -> Axes:
    """Draw ln B with its Monte Carlo error, and mark its maximum and the value that was tested.

    Args:
        result: what `hrp.evidence` returned.
        ax: the axes to draw on.
        **look: the keywords of every plot.

    Example:
        >>> import heprefprior as hrp
        >>> result = hrp.evidence(hrp.counting(observed=9, signal=1.0, background=2.0))
        >>> hrp.plot.evidence(result).get_xlabel()
        'σ'
    """
    if not isinstance(result, Evidence):
        raise InputError(f"this plot takes an Evidence; got {type(result).__name__}")
    if not np.isfinite(result.significance):
        raise InputError("the background alone cannot give these data, so ln B is infinite")
    kept = np.isfinite(result.log_bayes_factors)
    x, y = result.values[kept], result.log_bayes_factors[kept]
    error, parameter = result.log_bayes_factor_errors[kept], result.parameter
    peak, tested = result.significance**2 / 2, result.log_bayes_factor

    with frame(ax, Look(**look)) as plot:
        plot.ax.axhline(0, color="#666666", linewidth=0.5 * plot.width, marker="")
        (curve,) = plot.ax.plot(x, y, marker="", **plot.line(0))
        plot.entry(curve, marked("Bayes factor", result))
        if result.route == "sampled":
            fill: dict[str, Any] = {"color": curve.get_color(), "alpha": 0.3, "linewidth": 0}
            plot.entry(plot.ax.fill_between(x, y - error, y + error, **fill), "Monte Carlo error")
        if peak > 0:
            top = plot.ax.errorbar(result.best_value, peak, **plot.points(0, colour="black"))
            plot.entry(top, f"Maximum: {result.significance:.1f} standard deviations")
        if np.isfinite(tested):
            point = plot.ax.errorbar(result.value, tested, **plot.points(1))
            number = f"{tested:.1f}".replace("-", "−")
            plot.entry(point, f"ln B = {number} at {equals(parameter, result.value)}")
        # Far beyond the maximum, the curve falls without end.
        high = max((y + error).max(), peak)
        low = min(max((y - error).min(), -max(0.5 * high, 5.0)), np.nan_to_num(tested, neginf=0))
        margin = 0.06 * (high - low) or 1.0
        plot.ax.set_ylim(low - margin, high + margin)
        end = x[min(np.flatnonzero(y >= low - margin).max() + 1, x.size - 1)]
        plot.ax.set_xlim(0, max(end, 1.03 * result.value))
        plot.keep_clear(x, np.maximum(y + error, 0) + margin / 2)
        name = symbol(parameter)
        return plot.finish(with_unit(name, parameter), f"ln B({name})")
