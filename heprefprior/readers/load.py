"""One entry for every kind of input that describes a whole analysis."""

from typing import Unpack

from heprefprior._keywords import spelled_out
from heprefprior._notes import report
from heprefprior.model.binned import Model
from heprefprior.readers.options import Paths, ReadKeywords, ReadOptions
from heprefprior.readers.source import Source


@spelled_out()
def load(path: Paths, *, strict: bool = False, **options: Unpack[ReadKeywords]) -> Model:
    """Read an analysis file, a pyhf workspace, a HistFactory XML file or Combine datacards.

    The format is told from the content. An option that does not apply to it is an error, unless
    it is harmless. `flow`, `rebin`, `bin_range` and the options for filling ntuples are for an
    analysis file. An option that is None stays as the input has it.

    Args:
        path: The file, which may be compressed; an archive, or "archive.tar.gz/file"; or a
            workspace or an analysis as a dict. Datacards can be several: a list, or a mapping
            from channel names.
        strict: Whether to make every warning an error.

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
