"""What a command does with its results: print them, and write them into the folder of --out."""

import os
import re
import tempfile
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from heprefprior._files import InputFile, atomic_path, refuse_input
from heprefprior.cli import terminal, values
from heprefprior.cli.options import Output, given
from heprefprior.errors import HepRefPriorError, InputError

if TYPE_CHECKING:
    from heprefprior.results.tables import Report

PLOT_FORMATS = ("png", "pdf", "svg", "none")

_PROBE_BYTES = 2**19
"""About what a result and its plots take."""
_PNG_WIDTH = 1400
_STUDIES = "expected|scan|coverage|robustness"
_OUTPUT_NAME = re.compile(
    rf"(result|{_STUDIES})(\.root|\.json|-hepdata\.tar\.gz)"
    rf"|(posterior|prior|templates|pulls|{_STUDIES})(-.+)?\.({'|'.join(PLOT_FORMATS)})"
)
_NEEDS_FOLDER = "the options for plots and for HEPData need --out DIR"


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


class Destination:
    """Checks the options of the output when it is made, which is before any work."""

    def __init__(self, options: Output, stem: str) -> None:
        from heprefprior._checks import choice

        self.options, self.folder, self._stem = options, options.out, stem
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
        if self._formats or self._look:
            import matplotlib

            matplotlib.use("agg")
            from heprefprior.plot._style import Look

            Look(**self._look)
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
        for path in self._result_paths():
            refuse_input(path, self._inputs)

    def _result_paths(self) -> list[Path]:
        suffixes = (".root", ".json") if self.folder else ()
        return [Path(self.folder or "") / f"{self._stem}{suffix}" for suffix in suffixes]

    def show(self, reports: Iterable["Report"], document: Callable[[], dict[str, Any]]) -> None:
        """Print the tables, without their warnings, or else the JSON."""
        if self.options.as_json:
            from heprefprior.writers.files import json_text

            terminal.out(json_text(document()))
            for alert in (alert for report in reports for alert in report.alerts):
                terminal.say(f"!!! {alert}")
        else:
            terminal.out("\n\n".join(replace(report, warnings=()).text() for report in reports))

    def write(self, results: Mapping[Any, Any], cl: float, **interval: Any) -> None:
        if self.folder is None:
            return
        from heprefprior.writers.files import write
        from heprefprior.writers.hepdata import write_hepdata

        for path in self._result_paths():
            write(path, results, cl=cl, **interval)
            self._written.append(path.name)
        if self.options.hepdata:
            path = self.folder / f"{self._stem}-hepdata.tar.gz"
            write_hepdata(path, results, cl=cl, **self._beam)
            self._written.append(path.name)

    def draw(
        self, name: str, function: str, subject: object, *, axes: str = "", **options: Any
    ) -> None:
        """Save what `function` plots as `name`. `axes` are those that --log-x and --log-y set."""
        if self.folder is None or not self._formats:
            return
        import matplotlib.pyplot as plt

        from heprefprior import plot

        logs = given({f"log_{axis}": getattr(self.options, f"log_{axis}") for axis in axes})
        figure = getattr(plot, function)(subject, **options, **logs, **self._look).figure
        try:
            for suffix in self._formats:
                with atomic_path(self.folder / f"{name}.{suffix}", inputs=self._inputs) as path:
                    figure.savefig(path, dpi=_PNG_WIDTH / figure.get_figwidth())
                self._written.append(f"{name}.{suffix}")
        finally:
            plt.close(figure)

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
