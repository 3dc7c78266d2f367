"""The cross section from each channel alone."""

from dataclasses import replace

import numpy as np

from heprefprior._types import Method
from heprefprior.engines.api import solve
from heprefprior.engines.options import Options
from heprefprior.errors import HepRefPriorError
from heprefprior.model.binned import Model
from heprefprior.model.edits import with_channels
from heprefprior.results.posterior import Posterior
from heprefprior.results.postfit import Alone
from heprefprior.results.summary import INTERVAL_CL
from heprefprior.studies._labelled import merged_warnings

# A control region has less than this share of Σ s²/ν, and of signal among its events.
_CONTROL = 0.01
_ROUGHER = 4.0


def alone(
    model: Model, combined: Posterior, options: Options
) -> tuple[list[Alone], tuple[str, ...]]:
    """Each channel's result together with the control regions, and the further warnings."""
    rates = model._yields.rates(model._yields.centre[:, None])
    signal, mean = rates.signal[:, 0], rates.expected(combined.median())[:, 0]
    starts = np.cumsum([0, *(channel.size for channel in model.channels)])[:-1]
    information, of_signal, events = np.add.reduceat(
        [signal**2 / np.maximum(mean, 1e-100), combined.median() * signal, mean], starts, axis=1
    )
    control = (information < _CONTROL * information.max()) & (of_signal <= _CONTROL * events)
    names = np.array([channel.name for channel in model.channels])
    rough = replace(options, precision=min(_ROUGHER * options.precision, 0.5))
    found, warnings = [], []
    for name, is_control in zip(names.tolist(), control, strict=True):
        if is_control:
            found.append(Alone(reason="a control region, which each of the others includes"))
            continue
        part = with_channels(model, {name, *names[control].tolist()})
        own = combined if control.sum() == names.size - 1 else _solved(part, combined.method, rough)
        if isinstance(own, HepRefPriorError):
            found.append(Alone(reason=str(own)))
            continue
        found.append(Alone(own.median(), float(own.ppf_error(0.5)), own.interval(INTERVAL_CL)))
        warnings.append((f"{name} alone", [w for w in own.warnings if w not in combined.warnings]))
    return found, tuple(merged_warnings(warnings))


def _solved(model: Model, method: Method, options: Options) -> Posterior | HepRefPriorError:
    try:
        return solve(model, [method], options)[method]
    except HepRefPriorError as error:
        return error
