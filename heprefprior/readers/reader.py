"""What a format has to provide. `formats.FORMATS` lists those that do."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, ClassVar

from heprefprior._files import InputFile
from heprefprior.errors import InputError
from heprefprior.model.binned import Model
from heprefprior.readers.options import ReadOptions


@dataclass(frozen=True)
class Content:
    """A file that has been read as far as it takes to know its format."""

    name: str
    text: str = ""
    """Empty for JSON and for a ROOT file."""
    record: InputFile | None = None
    """None for a ROOT file."""
    document: Any = None
    """The parsed content, if it is JSON."""
    label: str | None = None
    """The NAME of "NAME=file"."""


class Resemblance(IntEnum):
    """How much a file looks like a format. The highest wins, and of equals the first listed."""

    NONE = 0
    SLIGHT = 1
    """Enough that this format's reader gives the most helpful error."""
    CLEAR = 2
    CERTAIN = 3


class Reader:
    """One input of one format. What its signal hypotheses have in common is read only once."""

    format: ClassVar[str]
    """The name in `Description.format`."""
    description: ClassVar[str]
    """For messages, as in "a Combine datacard"."""
    takes: ClassVar[tuple[str, ...]] = ()
    """The options that it acts on. Any other is refused, unless `Source` applies it to all."""
    several_files: ClassVar[bool] = False
    """Whether an input may be several files, have labels, or have `$MASS` in its path."""
    has_bin_priors: ClassVar[bool] = False
    """Whether its models come with the paper's per-bin priors."""

    def __init__(
        self, contents: Sequence[Content], options: ReadOptions, *, mass_in_path: bool = False
    ) -> None:
        self.contents, self.content = contents, contents[0]
        self.options, self.mass_in_path = options, mass_in_path

    @classmethod
    def resemblance(cls, content: Content) -> Resemblance:
        """Told from the content and never from the name. It must be quick, and raise nothing."""
        raise NotImplementedError

    def refusal(self) -> str | None:
        """Why a file of this kind gives no model, if it is only a part of an input."""
        return None

    def model(self, *, mass: str | None = None, patch_name: str | None = None) -> Model:
        """The model for one hypothesis, by default the options'. It may lack a signal."""
        raise InputError(f"{self.content.name} is {self.description}{self.refusal()}")

    def missing_signal(self, model: Model) -> str:
        """Why the model has no signal sample, and the remedy."""
        return "no sample is a signal"

    @property
    def masses(self) -> tuple[str, ...]:
        """Those that the input itself lists."""
        return ()

    @property
    def measurements(self) -> tuple[str, ...]:
        """The names that `measurement` chooses from."""
        return ()

    @property
    def strict(self) -> bool:
        """Whether the input itself says that warnings are errors."""
        return False
