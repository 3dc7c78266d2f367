"""A progress bar on standard error, shown only on a terminal."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Annotated

from heprefprior._keywords import Default, Keywords

# Held while a bar is drawn, so that work nested in it, or run beside it, draws no second one.
_drawing = threading.Lock()


class ProgressKeywords(Keywords, total=False):
    """The keyword of all that may take long.

    Args:
        progress: Whether to show a progress bar, if standard error is a terminal.
    """

    progress: Annotated[bool, Default(True)]


@contextmanager
def progress_bar(title: str, *, show: bool = True) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the fraction of the work done."""
    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    if not (show and on_terminal and _drawing.acquire(blocking=False)):
        yield lambda fraction: None
        return
    try:
        from rich import progress
        from rich.console import Console

        with progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TimeElapsedColumn(),
            console=Console(stderr=True),
            transient=True,
            redirect_stdout=False,
        ) as bar:
            task = bar.add_task(title, total=1.0)
            yield lambda fraction: bar.update(task, completed=fraction)
    finally:
        _drawing.release()
