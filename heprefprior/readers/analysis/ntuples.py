"""Ntuples, named from Python."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

from heprefprior._notes import Notes, report
from heprefprior._parallel import Runner
from heprefprior._types import EmptyBins, Family, Match
from heprefprior.errors import InputError
from heprefprior.model.binned import Model, Parameter
from heprefprior.readers.analysis import schema
from heprefprior.readers.analysis.arguments import DEFAULT_CHANNEL, by_role, model_of
from heprefprior.readers.analysis.filled import CHUNK_SIZE
from heprefprior.readers.analysis.plan import inherited
from heprefprior.readers.analysis.systematics import Systematic
from heprefprior.readers.analysis.variations import Interpolation


def read_ntuples(
    *,
    data: Any = None,
    signal: Any,
    background: Any = (),
    tree: str | None = None,
    variable: str | None = None,
    bins: Sequence[float] | Mapping[str, Any] | None = None,
    selection: str | None = None,
    weight: str | None = None,
    per_object: bool = False,
    define: Mapping[str, str] | None = None,
    defaults: Mapping[str, str | float | bool] | None = None,
    friends: Any = None,
    allow_missing_tree: bool = False,
    channels: Mapping[str, Mapping[str, Any]] | None = None,
    luminosity: float | None = None,
    scale: Mapping[str, float] | None = None,
    mc_stats: bool | Mapping[str, bool] | None = None,
    systematics: Sequence[Systematic] = (),
    interpolation: Interpolation = "combine",
    parameter: Parameter | Sequence[Parameter] | None = None,
    scaling: Mapping[str, str | int] | None = None,
    signed: str | Sequence[str] | None = None,
    match: Match = "mean",
    family: Family = "gamma",
    empty_bins: EmptyBins = "capped",
    flow: bool = False,
    blind: bool = False,
    strict: bool = False,
    chunk_size: int = CHUNK_SIZE,
    workers: int | None = None,
    scheduler: str | None = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> Model:
    """The model of templates filled from TTrees, RNTuples or awkward arrays.

    A source is a path, a glob, a URL or an awkward array of events. `signal` and `background` are
    each a source, a list with one for each sample, or a mapping from sample names to sources. In
    that mapping, and as `data`, a sample may also be a mapping with the keys that it has in an
    analysis file, such as `{"files": "zz*.root", "cross_section": 0.18, "sum_of_weights": 1.5e6}`.

    `variable`, `selection` and `weight` are expressions; `weight` does not apply to the data.
    `bins` is a list of edges, a `hist` axis, or `{"count": 10, "range": (110, 140)}`. Without a
    variable, events are counted in one bin. `channels` maps names to the keys that differ in each
    channel, where `{selection}` and `{weight}` stand for the common ones.

    `define` maps new names to expressions, which all others can use. `defaults` maps branches to
    what stands for them in a file that lacks them. `friends` are trees with more branches of the
    same events. With `allow_missing_tree`, a file without the tree adds no events.

    Events are read `chunk_size` at a time, here or on one of `workers` processes, the Dask
    `scheduler` at an address, or an `executor`. The other options are those of `read_templates`.

    Example:
        >>> import awkward as ak
        >>> import heprefprior as hrp
        >>> events = ak.Array({"Jet_pt": [[50.0, 35.0], [80.0, 20.0], []]})
        >>> model = hrp.read_ntuples(signal=events, define={"jets": "Jet_pt[Jet_pt > 30]"},
        ...                          variable="len(jets)", bins=[0, 2, 4], blind=True)
        >>> model.expected(1).round(6).tolist()
        [2.0, 1.0]
    """
    runner = Runner(workers=workers, scheduler=scheduler, executor=executor, progress=progress)
    common = {"tree": tree, "variable": variable, "selection": selection, "weight": weight}
    shared = schema.entry(
        schema.ChannelEntry,
        {
            "name": DEFAULT_CHANNEL,
            "bins": bins,
            "per_object": per_object,
            "friends": friends,
            **common,
        },
    ).given(schema.ChannelEntry)
    channels = {DEFAULT_CHANNEL: {}} if channels is None else channels
    if not (
        isinstance(channels, Mapping) and all(isinstance(c, Mapping) for c in channels.values())
    ):
        raise InputError(
            f'channels must map names to keys, as in {{"SR": {{"selection": ...}}}}; '
            f"got {channels!r}"
        )
    entries = [
        schema.entry(schema.ChannelEntry, _channel(name, shared, keys), f"channel {name!r}")
        for name, keys in channels.items()
    ]
    notes = Notes()
    for key in ("selection", "weight"):
        own = [keys[key] for keys in channels.values() if key in keys]
        if common[key] and len(own) == len(channels) and f"{{{key}}}" not in str(own):
            notes.add(
                "replaced-setting",
                f"A common {key} that every channel replaces",
                repr(common[key]),
                f"It is not applied; write {{{key}}} in a channel's own to keep it",
            )
    samples = [] if data is None else [_sample("data", "data", data)]
    for role, given in (("signal", signal), ("background", background)):
        single = isinstance(given, Mapping) and "files" in given
        named = by_role(role, [given] if single else given)
        samples += [_sample(name, role, source) for name, source in named.items()]
    model = model_of(
        entries,
        samples,
        notes=notes,
        runner=runner,
        chunk_size=chunk_size,
        define=define,
        defaults=defaults,
        allow_missing_tree=allow_missing_tree,
        luminosity=luminosity,
        scale=scale,
        mc_stats=mc_stats,
        systematics=systematics,
        interpolation=interpolation,
        parameter=parameter,
        scaling=scaling,
        signed=signed,
        match=match,
        family=family,
        empty_bins=empty_bins,
        flow=flow,
        blind=blind,
    )
    report(model.warnings, strict=strict)
    return model


def _channel(name: str, shared: Mapping[str, Any], keys: Mapping[str, Any]) -> dict[str, Any]:
    merged = {**shared, **keys, "name": name}
    for key in ("variable", "selection", "weight"):
        if isinstance(keys.get(key), str):
            merged[key] = inherited(key, keys[key], shared[key])
    return merged


def _sample(name: str, role: str, source: Any) -> dict[str, Any]:
    keys = source if isinstance(source, Mapping) else {"files": source}
    return {**keys, "name": name, "role": role}
