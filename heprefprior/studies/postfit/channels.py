"""The cross section from each channel alone."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from heprefprior._notes import merged_warnings
from heprefprior._types import Mask
from heprefprior.engines.api import marginals
from heprefprior.engines.options import Options
from heprefprior.errors import HepRefPriorError, InputError
from heprefprior.model.binned import Model
from heprefprior.model.compiled.yields import coefficients
from heprefprior.model.edits import with_channels
from heprefprior.results.posterior import Posterior
from heprefprior.results.postfit import Alone
from heprefprior.results.summary import INTERVAL_CL

# A control region has less than this share of Σ s²/ν, and of signal among its events.
_CONTROL = 0.01
_ROUGHER = 4.0


def alone(
    model: Model,
    combined: Mapping[str, Posterior],
    chosen: str,
    first: str | None,
    options: Options,
) -> tuple[list[Alone], tuple[str, ...]]:
    """Each channel's result for one parameter, together with the control regions; and the further
    warnings. `combined` has the posterior of each parameter of interest."""
    control, whole = _control_regions(model, combined.values()), combined[chosen]
    names = np.array([channel.name for channel in model.channels])
    rough = replace(options, precision=min(_ROUGHER * options.precision, 0.5))
    found, warnings = [], []
    for name, is_control in zip(names.tolist(), control, strict=True):
        if is_control:
            found.append(Alone(reason="a control region, which each of the others includes"))
            continue
        try:
            own = whole
            if control.sum() < names.size - 1:
                part = _part(model, {name, *names[control].tolist()}, chosen)
                order = first if any(p.name == first for p in part.parameters) else None
                own = marginals(part, whole.method, rough, order)[0][chosen]
        except HepRefPriorError as error:
            found.append(Alone(reason=str(error)))
            continue
        found.append(Alone(own.median(), float(own.ppf_error(0.5)), own.interval(INTERVAL_CL)))
        warnings.append((f"{name} alone", [w for w in own.warnings if w not in whole.warnings]))
    return found, tuple(merged_warnings(warnings))


def _control_regions(model: Model, posteriors: Collection[Posterior]) -> Mask:
    """The channels in which each component of the signal is negligible, (channels,)."""
    rates = model._yields.rates(model._yields.centre[:, None])
    # A signed parameter's median can be near zero when all its likely values are far from it.
    typical = np.squeeze(
        [max(p.interval(), key=abs) if p.parameter.signed else p.median() for p in posteriors]
    )
    signals, mean = rates.totals[1:, :, 0], rates.expected(typical)[:, 0]
    starts = [span.start for span in model._spans]
    information = np.add.reduceat(signals**2 / np.maximum(mean, 1e-100), starts, axis=1)
    fitted = np.abs(np.array(coefficients(rates.powers, typical))) @ np.abs(signals)
    of_signal, events = np.add.reduceat([fitted, mean], starts, axis=1)
    weak = information <= _CONTROL * information.max(axis=1, keepdims=True)
    return np.asarray(weak.all(axis=0) & (of_signal <= _CONTROL * events))


def _part(model: Model, channels: set[str], chosen: str) -> Model:
    """The model of these channels, with the parameters of interest that they depend on."""
    part = with_channels(model, channels)
    if not model._other_parameters:
        return part
    used = {name for channel in part.channels for s in channel.samples for name in s.scaling}
    if chosen not in used:
        raise InputError(f"no signal in this channel scales with {chosen!r}")
    first, *others = (parameter for parameter in model.parameters if parameter.name in used)
    return replace(part, parameter=first, _other_parameters=tuple(others))
