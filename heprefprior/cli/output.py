"""What a command does with its results: print them, and write them into the folder of --out.

Matplotlib and the writers are imported only by a command that needs them, to keep others quick.
"""

import io
import os
import re
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import heprefprior as hrp
from heprefprior._checks import choice
from heprefprior._files import InputFile, atomic_path, refuse_input
from heprefprior.cli import terminal, values
from heprefprior.cli.options import Output, given
from heprefprior.errors import HepRefPriorError, InputError
from heprefprior.results.tables import Report

PLOT_FORMATS = ("png", "pdf", "svg", "none")
PAGE = "report.html"

_RESULT_SUFFIXES = (".root", ".json", ".tex", ".csv")
_PROBE_BYTES = 2**19
"""About what a result and its plots take."""
_PNG_WIDTH = 1400
_STUDIES = "expected|scan|coverage|robustness|postfit|evidence"
_PLOTS = (
    "posterior|prior|templates|pulls|variations|control-regions"
    "|yields|impacts|breakdown|correlation|channels|contours|corner"
)
_OUTPUT_NAME = re.compile(
    rf"(result|{_STUDIES})(\.root|\.json|\.tex|\.csv|-hepdata\.tar\.gz)|{re.escape(PAGE)}"
    rf"|({_PLOTS}|{_STUDIES})(-.+)?\.({'|'.join(PLOT_FORMATS)})"
)
_NEEDS_FOLDER = "the options for plots and for HEPData need --out DIR"


@dataclass(frozen=True)
class Plot:
    name: str
    """Of its file, without the suffix."""
    function: str
    """In `heprefprior.plot`."""
    subject: object
    caption: str = ""
    axes: str = ""
    """Those that --log-x and --log-y set."""
    options: Mapping[str, Any] = field(default_factory=dict)


def check_writable(folder: Path) -> None:
    """Find out now, and not after the work is done, if a folder is unwritable or full."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=_PROBE_BYTES) as probe:
            probe.write(os.urandom(_PROBE_BYTES))
            probe.flush()
            os.fsync(probe.fileno())
    except FileExistsError:
        raise HepRefPriorError(f"cannot write into {folder}: it is not a folder") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise HepRefPriorError(f"cannot write into {folder}: {reason}") from error


def as_json(document: dict[str, Any]) -> str:
    from heprefprior.writers.codecs import json_text, plain_json

    return json_text(plain_json(document))


class Destination:
    """Checks the options of the output when it is made, which is before any work."""

    def __init__(self, options: Output, *stems: str, page: bool = False) -> None:
        self.options, self.folder, self._stems, self._page = options, options.out, stems, page
        formats = values.items(options.plot_format) or ["png"]
        chosen = dict.fromkeys(choice(name, PLOT_FORMATS, "--plot-format") for name in formats)
        self._formats = [name for name in chosen if name != "none"]
        self._beam = given({"luminosity": options.luminosity, "energy": options.energy})
        self._look = given({"style": options.style, "status": options.status}) | self._beam
        self._inputs: tuple[InputFile, ...] = ()
        self._written: list[str] = []
        if self.folder is None:
            if options.luminosity is not None:
                raise InputError(
                    "--luminosity is a label for the files of --out DIR, and scales nothing. To "
                    "scale the templates, use --scale or the analysis file"
                )
            if replace(options, as_json=False) != Output():
                raise InputError(_NEEDS_FOLDER)
            return
        if self._formats or self._look or page:
            import matplotlib

            matplotlib.use("agg")
            from heprefprior.plot._style import check_look

            check_look(self._look)
        if options.hepdata:
            from heprefprior.writers.hepdata import hepdata_library

            hepdata_library()
        check_writable(self.folder)

    @property
    def plots(self) -> bool:
        return self.folder is not None and bool(self._formats)

    def labels(self, **labels: str | None) -> dict[str, str]:
        """Those that were given, checked now and not after the work."""
        chosen = given(labels)
        if chosen and self.folder is None:
            raise InputError(_NEEDS_FOLDER)
        for name, label in chosen.items():
            from heprefprior.plot._text import typeset

            typeset(label, f"--{name.replace('_', '-')}")
        return chosen

    def protect(self, inputs: Iterable[InputFile]) -> None:
        """Fail now if a result file would replace one of these inputs."""
        self._inputs = tuple(inputs)
        if self.folder is not None:
            names = [stem + suffix for stem in self._stems for suffix in _RESULT_SUFFIXES]
            for name in names + [PAGE] * self._page:
                refuse_input(self.folder / name, self._inputs)

    def show(self, reports: Iterable[Report], document: Callable[[], dict[str, Any]]) -> None:
        """Print the tables, without their warnings, or else the JSON."""
        if self.options.as_json:
            terminal.out(as_json(document()))
            for alert in (alert for report in reports for alert in report.alerts):
                terminal.say(f"!!! {alert}")
        else:
            terminal.out("\n\n".join(replace(report, warnings=()).text() for report in reports))

    def write(self, stem: str, results: Any, **levels: Any) -> None:
        """Write the result files and the tables. `levels` are those of `heprefprior.write`."""
        if self.folder is None:
            return

        for suffix in _RESULT_SUFFIXES:
            hrp.write(self.folder / f"{stem}{suffix}", results, **levels)
            self._written.append(f"{stem}{suffix}")
        if self.options.hepdata:
            path = self.folder / f"{stem}-hepdata.tar.gz"
            hrp.write_hepdata(path, results, **given({"cl": levels.get("cl")}), **self._beam)
            self._written.append(path.name)

    def write_page(self, text: str) -> None:
        with atomic_path(self._path(PAGE), inputs=self._inputs) as path:
            path.write_text(text, encoding="utf-8")
        self._written.append(PAGE)

    def draw(self, *plots: Plot) -> None:
        for plot in plots if self.plots else ():
            with self._drawn(plot):
                pass

    def draw_possible(self, *plots: Plot) -> None:
        """A result stands even if it has no plot, as an infinite one has none."""
        for plot in plots:
            try:
                self.draw(plot)
            except InputError as error:
                terminal.say(f"There is no plot {plot.name}: {error}")

    def picture(self, plot: Plot) -> bytes:
        """Draw a plot as `draw` does, and return it as a PNG whatever the formats asked."""
        with self._drawn(plot) as figure:
            if "png" in self._formats:
                return self._path(f"{plot.name}.png").read_bytes()
            stream = io.BytesIO()
            figure.savefig(stream, format="png", dpi=_PNG_WIDTH / figure.get_figwidth())
            return stream.getvalue()

    @contextmanager
    def _drawn(self, plot: Plot) -> Iterator[Any]:
        """The figure of a plot, which has been saved in each format of --plot-format."""
        import matplotlib.pyplot as plt

        logs = given({f"log_{axis}": getattr(self.options, f"log_{axis}") for axis in plot.axes})
        function = getattr(hrp.plot, plot.function)
        figure = function(plot.subject, **plot.options, **logs, **self._look).figure
        try:
            for name in (f"{plot.name}.{suffix}" for suffix in self._formats):
                with atomic_path(self._path(name), inputs=self._inputs) as path:
                    figure.savefig(path, dpi=_PNG_WIDTH / figure.get_figwidth())
                self._written.append(name)
            yield figure
        finally:
            plt.close(figure)

    def _path(self, name: str) -> Path:
        return Path(self.folder or "") / name

    def close(self) -> None:
        if self._written:
            terminal.say(f"Wrote into {self.folder}: {', '.join(self._written)}")
            if earlier := self._earlier_outputs():
                terminal.say(f"Also there, but from an earlier run: {', '.join(earlier)}")

    def _earlier_outputs(self) -> list[str]:
        """Beside this run's, an old plot would be taken for a part of the new result."""
        names: set[str] = set()
        with suppress(OSError):
            names = {path.name for path in Path(self.folder or "").iterdir()}
        inputs = {Path(file.name).name for file in self._inputs}
        return sorted(filter(_OUTPUT_NAME.fullmatch, names - inputs - set(self._written)))
