"""What the Python readers share: from their arguments to an analysis, and on to its model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from heprefprior._checks import whole
from heprefprior._notes import Notes
from heprefprior._parallel import Runner
from heprefprior.errors import InputError
from heprefprior.model.binned import Model, Parameter
from heprefprior.readers.analysis import schema
from heprefprior.readers.analysis.assemble import assemble
from heprefprior.readers.analysis.filled import CHUNK_SIZE
from heprefprior.readers.analysis.masses import Mass
from heprefprior.readers.analysis.plan import make_plan, matching
from heprefprior.readers.analysis.systematics import Shape, Systematic
from heprefprior.readers.io.located import located

DEFAULT_CHANNEL = "main"


def channel_names(channels: Sequence[str] | None) -> list[str]:
    names = [DEFAULT_CHANNEL] if channels is None else schema.as_list(channels)
    if not names or not all(isinstance(name, str) and name for name in names):
        raise InputError(f"channels must be a list of names; got {channels!r}")
    return names


def by_role(role: str, given: Any) -> dict[Any, Any]:
    """Samples by name. Those that come without one are named after their role."""
    if isinstance(given, Mapping):
        return dict(given)
    items = (
        [] if given is None else [given] if isinstance(given, np.ndarray) else schema.as_list(given)
    )
    return {role if len(items) == 1 else f"{role}_{k}": item for k, item in enumerate(items, 1)}


def model_of(
    channels: Sequence[schema.ChannelEntry],
    samples: Sequence[Mapping[str, Any]],
    *,
    notes: Notes,
    scale: Mapping[str, float] | None = None,
    systematics: Sequence[Systematic] = (),
    parameter: Parameter | None = None,
    runner: Runner | None = None,
    chunk_size: int = CHUNK_SIZE,
    need_signal: bool = True,
    **options: Any,
) -> Model:
    """`options` are the top-level keys of an analysis file; None stands for the default."""
    if not (parameter is None or isinstance(parameter, Parameter)):
        raise InputError(f"parameter must be a heprefprior.Parameter; got {parameter!r}")
    if not any(sample["role"] != "data" for sample in samples):
        raise InputError("neither signal nor background is given")
    entries = [
        schema.entry(schema.SampleEntry, sample, f"sample {sample['name']!r}")
        for sample in _scaled(samples, scale)
    ]
    given = {key: value for key, value in options.items() if value is not None}
    analysis = schema.entry(schema.Analysis, {**given, "channels": channels, "samples": entries})
    checked = [_checked(systematic) for systematic in schema.as_list(systematics)]
    plan = make_plan(analysis, checked, folder=Path.cwd(), mass=Mass(), overrides={}, search=True)
    return assemble(
        plan,
        analysis,
        parameter,
        runner or Runner(),
        notes=notes,
        chunk_size=whole(chunk_size, "chunk_size", least=1),
        need_signal=need_signal,
    )


def _scaled(
    samples: Sequence[Mapping[str, Any]], scale: Mapping[str, float] | None
) -> Sequence[Mapping[str, Any]]:
    if scale is None:
        return samples
    if not isinstance(scale, Mapping):
        raise InputError(f"scale must map sample names to factors; got {scale!r}")
    names = [str(sample["name"]) for sample in samples if sample["role"] != "data"]
    factors = {str(sample["name"]): sample["scale"] for sample in samples if "scale" in sample}
    with located("scale"):
        for pattern, factor in scale.items():
            for name in matching(str(pattern), names, "signal or background sample"):
                if name in factors:
                    raise InputError(f"the sample {name!r} is given more than one factor")
                factors[name] = factor
    return [
        {**sample, "scale": factors[name]} if (name := str(sample["name"])) in factors else sample
        for sample in samples
    ]


def _checked(systematic: object) -> Systematic:
    if not isinstance(systematic, Systematic):
        raise InputError(
            f"a systematic must be a Normalisation, a Shape or a FreeFactor; got {systematic!r:.80}"
        )
    if not isinstance(systematic, Shape):
        return systematic
    given = {"up": systematic.up, "down": systematic.down}
    sides = schema.entry(schema.ShapeEntry, given, f"systematic {systematic.name!r}")
    return replace(systematic, up=sides.up, down=sides.down)
