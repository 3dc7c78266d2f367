"""The command line: argument parsing and printing only.

`commands` and `options` declare it, and reach the modules that do the work through `lazy`, so
that `--help` and `count` start quickly.
"""

import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from heprefprior._version import __version__
from heprefprior.cli import commands, terminal, values
from heprefprior.cli.options import expand_groups
from heprefprior.errors import HepRefPriorError, HepRefPriorWarning, InputError

BAD_INPUT = 2
INTERRUPTED = 130
TERMINATED = 143


class _PlainFlags:
    def format_help(self: Any, ctx: Any, formatter: Any) -> None:
        """Typer would put <bool> after each flag, as if it took a value, and a type after INPUT."""
        for parameter in self.get_params(ctx):
            if getattr(parameter, "is_flag", False):
                parameter.metavar = ""
            elif parameter.name == "inputs":
                parameter.display_type_rich = lambda ctx: None
        super().format_help(ctx, formatter)  # type: ignore[misc]


class _Command(_PlainFlags, TyperCommand):
    pass


class _Program(_PlainFlags, TyperGroup):
    pass


app = typer.Typer(
    cls=_Program,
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
    commands.run,
    commands.count,
    commands.inspect,
    commands.fill,
    commands.expected,
    commands.scan,
    commands.coverage,
    commands.robustness,
    commands.postfit,
    commands.evidence,
    commands.report,
):
    app.command(cls=_Command)(expand_groups(_command))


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


def _check_one_parameter(words: list[str]) -> None:
    """Typer cannot repeat an option of three values, and would silently keep the last."""
    if [word.partition("=")[0] for word in words].count("--parameter") > 1:
        raise InputError(
            "--parameter is given more than once, but describes one parameter. Describe several "
            "in an analysis file, or with the argument parameter of heprefprior.load"
        )


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line, by default that of the process, and return the exit status."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    try:
        with warnings.catch_warnings(), _orderly_termination():
            # Commands print these themselves, from the model and the results.
            warnings.simplefilter("ignore", HepRefPriorWarning)
            warnings.showwarning = lambda message, *_, **__: terminal.say(f"warning: {message}")
            _check_one_parameter(words)
            app(values.join_estimates(words), prog_name="heprefprior")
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
