"""The histograms that the `shapes` lines of a datacard point to."""

import os
import re
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from heprefprior._checks import closest, located
from heprefprior._files import InputFile
from heprefprior._notes import Notes
from heprefprior._types import Array
from heprefprior.errors import InputError
from heprefprior.readers.datacard.card import Column, Header, Line, is_number
from heprefprior.readers.io.archives import archive_of, is_file
from heprefprior.readers.io.histograms import read_histogram
from heprefprior.readers.io.root_file import RootFile, identity, is_url
from heprefprior.readers.io.tables import read_rows
from heprefprior.readers.io.text import read_text

DATA = "data_obs"

_OWN_KEYWORDS = ("PROCESS", "CHANNEL", "SYSTEMATIC", "MASS")
_KEYWORD = re.compile(r"\$[A-Za-z]\w*")
_INDEX_HEADINGS = ("channel", "process", "systematic", "bin")
_OTHER_TABLES = (".json", ".html", ".pkl", ".xlsx", ".h5", ".parquet")


@dataclass(frozen=True, eq=False)
class Template:
    values: Array
    """(bins,)."""
    variances: Array | None
    """None without Sumw2."""
    bins: tuple[float | str, ...] = ()
    """The labels of the bins, or the names of a table's rows; empty unless each has its own."""
    edges: Array | None = None
    title: str = ""

    @property
    def is_count(self) -> bool:
        return self.edges is None and not self.bins


def aligned(template: Template, model: Template, where: str, notes: Notes) -> Template:
    """The template with its bins in the order of `model`, which has as many."""
    if template.bins != model.bins and set(template.bins) == set(model.bins):
        notes.add(
            "reordered-bins",
            "Bins in another order than in the channel's first template",
            where,
            "They are matched by their labels; Combine matches them by position",
        )
        positions = {label: position for position, label in enumerate(template.bins)}
        order = [positions[label] for label in model.bins]
        variances = None if template.variances is None else template.variances[order]
        return replace(model, values=template.values[order], variances=variances)
    # Edges that went through float32 still agree.
    edges = [
        None if t.edges is None else t.edges.astype(np.float32).tolist() for t in (template, model)
    ]
    if template.bins != model.bins or edges[0] != edges[1]:
        notes.add(
            "different-bins",
            "Bins that differ from those of the channel's first template",
            where,
            "Bins are matched by their position, as in Combine",
        )
    return template


class _Table:
    """A CSV file. Unless the usual headings say which columns hold the template and the bin,
    these are all but the last two, as in Combine."""

    def __init__(self, path: str) -> None:
        text, self.record = read_text(path)
        found = read_rows(text, path)
        # The usual headings are the header even below a title, or after a "#".
        usual = (row for row in found if set(_INDEX_HEADINGS) <= set(map(str.lower, row.fields)))
        header = next(usual, next((row for row in found if not row.comment), None))
        rows = [
            Line(path, row.number, row.fields)
            for row in found
            if header and (row is header or (row.number > header.number and not row.comment))
        ]
        if not rows or len(rows[0].words) < 4:
            raise InputError(
                f"{path} needs a header such as channel,process,systematic,bin,sum_w,sum_ww"
            )
        self._header = rows[0]
        self._headings = [word.lower() for word in self._header.words]
        columns = list(range(len(self._headings) - 2))
        if set(_INDEX_HEADINGS) <= set(self._headings):
            columns = list(map(self._headings.index, _INDEX_HEADINGS))
        if len(columns) < 2:
            raise self._header.error("it needs columns for the template, the bin, Σw and Σw²")
        *self._key_columns, self._bin_column = columns
        self._rows: dict[tuple[float | str, ...], list[Line]] = {}
        size = len(self._headings)
        for row in rows[1:]:
            if not min(max(columns) + 3, size) <= len(row.words) <= size:
                raise row.error(f"{len(row.words)} fields, under {size} headings")
            padded = Line(path, row.number, row.words + ("",) * (size - len(row.words)))
            self._rows.setdefault(tuple(map(_label, self._key(row))), []).append(padded)

    def _key(self, row: Line) -> list[str]:
        return [row.words[column] for column in self._key_columns]

    @staticmethod
    def _index(key: str) -> tuple[float | str, ...]:
        labels = key.partition(",")[0].split(":")
        return tuple(map(_label, labels + ["nominal"] * (len(labels) < 3)))

    def __contains__(self, key: str) -> bool:
        return self._index(key) in self._rows

    def template(self, key: str) -> Template:
        if key not in self:
            known = (":".join(self._key(rows[0])) for rows in self._rows.values())
            raise InputError(f"{self.record.name} has no rows for {key!r}. {closest(key, known)}")
        headings = (key.partition(",")[2] or "sum_w:sum_ww").lower().split(":")
        if len(headings) != 2 or not set(headings) <= set(self._headings):
            raise self._header.error(f"the two columns {':'.join(headings)!r} are not both here")
        rows = self._rows[self._index(key)]
        bins = tuple(_label(row.words[self._bin_column]) for row in rows)
        if len(set(bins)) < len(bins):
            raise rows[-1].error(f"a bin of {key!r} is listed twice")
        values, variances = (
            np.array([row.real(row.words[self._headings.index(heading)]) for row in rows])
            for heading in headings
        )
        return Template(values, variances, bins)


def _label(word: str) -> float | str:
    return float(word) if is_number(word) else word


class Templates(ExitStack):
    """Finds templates as Combine does. Files stay open to the end of its `with` block."""

    def __init__(
        self, mass: str | None, keywords: Mapping[str, str], notes: Notes, *, combined: bool
    ) -> None:
        super().__init__()
        for name in keywords.keys() & set(_OWN_KEYWORDS):
            hint = "; give it as mass (--mass)" if name == "MASS" else ""
            raise InputError(f"${name} has its own meaning and cannot be a keyword{hint}")
        self._keywords = {**keywords, **({} if mass is None else {"MASS": mass})}
        names = sorted([*keywords, *_OWN_KEYWORDS], key=len, reverse=True)
        self._placeholder = re.compile(rf"\$({'|'.join(map(re.escape, names))})")
        self._combined = combined
        self.mass_used = False
        self._notes = notes
        self._files: dict[tuple[str, str], RootFile | _Table] = {}

    @property
    def inputs(self) -> list[InputFile]:
        return [file.record for file in self._files.values()]

    def line(self, card: Header, column: Column) -> Line | None:
        """The `shapes` line of a column; None if it is a plain count."""
        if not card.shapes:
            return None
        exact, of_channel, of_process, default = (
            card.shapes.get(Column(channel, process))
            for channel in (column.channel, "*")
            for process in (column.process, "*")
        )
        if self._combined and of_channel and of_process and not exact:
            exact = of_process
            if of_process.words[3:] != of_channel.words[3:]:
                self._notes.add(
                    "ambiguous-shapes",
                    "A column with one 'shapes' line for its process and another for its channel",
                    f"{column.process!r} in {of_channel}",
                    "That of the process is used, as after combineCards.py; the card alone takes "
                    "that of the channel",
                )
        if line := exact or of_channel or of_process or default:
            return None if line.words[3] == "FAKE" else line
        raise InputError(
            f"{card.file}: no 'shapes' line covers process {column.process!r} in channel "
            f"{column.channel!r}. For a plain count, add 'shapes * {column.channel} FAKE'"
        )

    def exists(self, line: Line, column: Column, variation: str) -> bool:
        if len(line.words) < 6:
            return False
        with located(str(line)):
            file, key = self._locate(line, column, variation)
            return key in file

    def read(self, line: Line, column: Column, variation: str = "") -> Template:
        """The nominal template, or that of a variation such as "jesUp"."""
        if variation and len(line.words) < 6:
            raise line.error(f"there is no pattern with $SYSTEMATIC to find {variation!r} by")
        with located(str(line)):
            file, key = self._locate(line, column, variation)
            if isinstance(file, _Table):
                return file.template(key)
            if ":" in key and key not in file:
                raise InputError(
                    f"{key!r} is a RooFit or unbinned shape, which is not supported. Only "
                    "histograms and CSV tables are"
                )
            histogram = read_histogram(file, key)
            if len(histogram.axes) != 1:
                raise InputError(
                    f"{key!r} has {len(histogram.axes)} axes; Combine takes only a TH1"
                )
            if not np.isfinite(histogram.values).all():
                raise InputError(f"{key!r} in {file.name} has NaN or infinite bins")
        axis = histogram.axes[0]
        if axis.zoomed:
            self._notes.add(
                "zoomed-axis",
                "A template that was saved with a range set on its axis",
                f"{key!r} in {file.name}",
                "All of its bins count; Combine takes its integral from that range alone",
            )
        labels = axis.labels or ()
        bins = labels if all(labels) and len(set(labels)) == axis.size else ()
        return Template(histogram.values, histogram.variances, bins, axis.edges, axis.title)

    def _locate(self, line: Line, column: Column, variation: str) -> tuple[RootFile | _Table, str]:
        own = {"PROCESS": column.process, "CHANNEL": column.channel, "SYSTEMATIC": variation}
        values = self._keywords | own

        def value(found: re.Match[str]) -> str:
            if found[1] not in values:
                raise InputError("the shapes depend on $MASS; give it as mass (--mass)")
            self.mass_used |= found[1] == "MASS"
            return values[found[1]]

        name = self._placeholder.sub(value, line.words[3])
        if (line.file, name) not in self._files:
            self._files[line.file, name] = self._open(os.path.expandvars(name), line)
        file, pattern = self._files[line.file, name], line.words[5 if variation else 4]
        key = self._placeholder.sub(value, pattern)
        if isinstance(file, RootFile):
            key = re.sub("/+", "/", key)  # as ROOT reads a path
        if key not in file:
            _refuse_keywords(self._placeholder.sub(" ", pattern))
        return file, key

    def _open(self, name: str, line: Line) -> RootFile | _Table:
        if name.endswith(_OTHER_TABLES):
            raise InputError(f"{name}: tables of shapes are supported as CSV only")
        if not is_url(name):
            name = self._path(name, line)
        is_table = name.lower().removesuffix(".gz").endswith(".csv")
        return _Table(name) if is_table else self.enter_context(RootFile(name))

    def _path(self, name: str, line: Line) -> str:
        """combineCards.py puts each card's folder before its files. For a card alone, Combine
        looks in the working directory first, which can have no bearing on one in an archive."""
        beside = str(Path(line.file).parent / name)
        here, there = map(is_file, (name, beside))
        if not (here or there):
            _refuse_keywords(name)
            raise InputError(f"{name} is neither in the working directory nor beside the card")
        if there and (self._combined or archive_of(Path(line.file).parent)):
            return beside
        if self._combined:
            self._notes.add(
                "ambiguous-file",
                "A shapes file that is not beside its card",
                f"{name} in {line}",
                "The one in the working directory is used; combineCards.py would not find it",
            )
        elif here and there and identity(name) != identity(beside):
            self._notes.add(
                "ambiguous-file",
                "A shapes file that is both in the working directory and beside its card",
                name,
                "The one in the working directory is used, as in Combine",
            )
        return name if here else beside


def _refuse_keywords(text: str) -> None:
    """Raise an error if a name that was not found still holds a `$KEY`."""
    if found := _KEYWORD.search(text):
        raise InputError(f"{found[0]} has no value; give it among the keywords (--keyword)")
