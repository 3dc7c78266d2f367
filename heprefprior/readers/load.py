"""One entry for every kind of input that describes a whole analysis."""

from typing import Unpack

from heprefprior._notes import report
from heprefprior.model.binned import Model
from heprefprior.readers.options import Paths, ReadKeywords, ReadOptions, lists_read_options
from heprefprior.readers.source import Source


@lists_read_options
def load(path: Paths, *, strict: bool = False, **options: Unpack[ReadKeywords]) -> Model:
    """Read an analysis file, a pyhf workspace, a HistFactory XML file or Combine datacards.

    The format is told from the content. An option that does not apply to it is an error, unless
    it is harmless.

    Args:
        path: The file, which may be compressed; an archive, or "archive.tar.gz/file"; or a
            workspace or an analysis as a dict. Datacards can be several: a list, or a mapping
            from channel names.
        patch: For a workspace, a JSON patch or a patch set, as a file or as an object; or several,
            applied in order.
        patch_name: Which patch of the patch set.
        measurement: Which measurement of a workspace; the first by default.
        poi: The free factor of a workspace that is the parameter of interest, in place of its
            measurement's; or a list of up to ten.
        scaling: What multiplies each sample: a parameter of interest, a product of two such as
            "a*b" or "c^2", or else 1 or 0. The keys are samples or "channel/sample", by name or
            glob, and the last that matches stands.
        signed: The parameters of interest that may be negative, as a coupling may.
        keywords: What each `$KEY` in a datacard's shapes lines stands for.
        mass: What `$MASS` in a datacard or its path, or `{mass}` in an analysis file, stands for.
        parameter: For a workspace or datacards, the cross section that the signal is scaled to.
            Results are then cross sections, not signal strengths. For several, a list.
        mc_stats: "gamma" swaps an imported model's Monte Carlo statistics terms for the paper's
            priors, which an analysis file always has.
        systematics: False holds all other nuisance parameters at their nominal values.
        priors: Priors for free factors, by name or glob.
        mask: Channels to leave out, by name or glob.
        freeze: Nuisance parameters to hold at their nominal values, by name or glob; or a
            mapping from these to the values to hold them at. Of several parameters of interest,
            those that are named in full are held too.
        match: Which summary of a per-bin prior equals the sum of weights.
        family: The family of the per-bin priors.
        empty_bins: What the per-bin priors add to background bins without Monte Carlo events.
        flow: Whether to fold under- and overflow into the outer bins of an analysis file.
        rebin: For an analysis file, a factor or the new edges.
        bin_range: For an analysis file, the part of the axis to keep.
        blind: Do not read the observed data.
        control_regions: The channels of a blind input whose data are read all the same, by name
            or glob. `expected` can constrain the nuisance parameters with them.
        strict: Make every warning an error.
        executor: Where to fill ntuples; or give `workers` or `scheduler`.
        workers: The number of processes on this machine.
        scheduler: The address of a Dask scheduler.
        progress: Whether to show a progress bar on a terminal.

    Example:
        >>> import heprefprior as hrp
        >>> model = hrp.load("examples/datacard_shapes.txt", mass=300)
        >>> model.parameter.name
        'r'
    """
    source = Source(path, ReadOptions(**options))
    model = source.model()
    source.check_signal(model)
    report(model.warnings, strict=strict)
    return model
