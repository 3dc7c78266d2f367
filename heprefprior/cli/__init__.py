"""The command line: argument parsing and printing only.

Commands import what they need when they run, so that `--help` and `count` start quickly.
"""

import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Annotated

import typer

from heprefprior._version import __version__
from heprefprior.cli import inputs, posteriors, report, studies, terminal
from heprefprior.cli.groups import expand_groups
from heprefprior.errors import HepRefPriorError, HepRefPriorWarning

BAD_INPUT = 2
INTERRUPTED = 130
TERMINATED = 143

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _show_version(asked: bool) -> None:
    if asked:
        terminal.out(f"heprefprior {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version."),
    ] = False,
) -> None:
    """Reference posteriors for cross sections, from the analysis that you already have."""


for _command in (
    posteriors.run,
    posteriors.count,
    inputs.inspect,
    inputs.fill,
    studies.expected,
    studies.scan,
    studies.coverage,
    studies.robustness,
    studies.postfit,
    studies.evidence,
    report.report,
):
    app.command()(expand_groups(_command))


@contextmanager
def _orderly_termination() -> Iterator[None]:
    """Let the signal with which batch systems end a job clean up, as Ctrl-C does."""
    main_thread = threading.current_thread() is threading.main_thread()
    if not main_thread or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(TERMINATED))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line, by default that of the process, and return the exit status."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    try:
        with warnings.catch_warnings(), _orderly_termination():
            # Commands print these themselves, from the model and the results.
            warnings.simplefilter("ignore", HepRefPriorWarning)
            warnings.showwarning = lambda message, *_, **__: terminal.say(f"warning: {message}")
            app(posteriors.join_estimates(words), prog_name="heprefprior")
    except SystemExit as stop:
        if isinstance(stop.__context__, BrokenPipeError):  # while typer printed the help
            return 0
        return stop.code if isinstance(stop.code, int) else 0
    except KeyboardInterrupt:
        return INTERRUPTED
    except HepRefPriorError as error:
        terminal.say(f"error: {error}")
        return BAD_INPUT
    except MemoryError:
        terminal.say("error: out of memory. Use fewer bins, toys or workers")
        return BAD_INPUT
    return 0
