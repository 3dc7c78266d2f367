"""One entry for every kind of input that describes a whole analysis."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor

from heprefprior._notes import report
from heprefprior._types import Family, Match
from heprefprior.model.binned import Model, Parameter
from heprefprior.model.priors import PositivePrior
from heprefprior.readers.source import McStatistics, PathLike, Paths, ReadOptions, Source


def load(
    path: Paths,
    *,
    patch: PathLike | Sequence[PathLike] | None = None,
    patch_name: str | None = None,
    measurement: str | None = None,
    mass: str | float | None = None,
    parameter: Parameter | None = None,
    mc_stats: McStatistics = "source",
    systematics: bool = True,
    priors: Mapping[str, PositivePrior] | None = None,
    match: Match | None = None,
    family: Family | None = None,
    flow: bool | None = None,
    rebin: int | Sequence[float] | None = None,
    bin_range: tuple[float | None, float | None] | None = None,
    blind: bool = False,
    strict: bool = False,
    executor: Executor | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> Model:
    """Read an analysis file, a pyhf workspace, a HistFactory XML file or Combine datacards.

    The format is told from the content. An option that does not apply to it is an error.

    Args:
        path: The file. Datacards can be several: a list, or a mapping from channel names.
        patch: For a workspace, a JSON patch or a patch set; or several, applied in order.
        patch_name: Which patch of the patch set.
        measurement: Which measurement of a workspace; the first by default.
        mass: What `$MASS` in a datacard or its path, or `{mass}` in an analysis file, stands for.
        parameter: For a workspace or datacards, the cross section that the signal is scaled to.
            Results are then cross sections, not signal strengths.
        mc_stats: "gamma" swaps an imported model's Monte Carlo statistics terms for the paper's
            priors, which an analysis file always has.
        systematics: False holds all other nuisance parameters at their nominal values.
        priors: Priors for free factors, by name or glob.
        match: Which summary of a per-bin prior equals the sum of weights.
        family: The family of the per-bin priors.
        flow: Whether to fold under- and overflow into the outer bins of an analysis file.
        rebin: For an analysis file, a factor or the new edges.
        bin_range: For an analysis file, the part of the axis to keep.
        blind: Do not read the observed data.
        strict: Make every warning an error.
        executor: Where to fill ntuples; or give `workers` or `scheduler`.
        workers: The number of processes on this machine.
        scheduler: The address of a Dask scheduler.
        progress: Whether to show a progress bar on a terminal.
    """
    options = ReadOptions(
        patch=patch,
        patch_name=patch_name,
        measurement=measurement,
        mass=mass,
        parameter=parameter,
        mc_stats=mc_stats,
        systematics=systematics,
        priors=priors,
        match=match,
        family=family,
        flow=flow,
        rebin=rebin,
        bin_range=bin_range,
        blind=blind,
        executor=executor,
        workers=workers,
        scheduler=scheduler,
        progress=progress,
    )
    source = Source(path, options)
    model = source.model()
    source.check_signal(model)
    report(model.warnings, strict=strict)
    return model
