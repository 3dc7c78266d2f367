"""The one way in which independent tasks run: here, in processes, on Dask or on any executor."""

import logging
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent import futures
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from itertools import islice
from typing import Any, Self, TypeVar

from heprefprior._checks import optional_module, whole
from heprefprior._keywords import picked
from heprefprior._progress import ProgressKeywords, progress_bar
from heprefprior._threads import ONE_THREAD, one_blas_thread
from heprefprior.errors import HepRefPriorError, InputError

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")

MAX_WORKERS = 1024
MAX_IN_FLIGHT = 2048
"""Tasks handed to an executor of unknown size at a time: enough to keep a cluster busy."""
CONNECT_SECONDS = 20.0
"""How long a Dask scheduler may be silent, at first or later."""
WATCH_SECONDS = 4.0
"""How long no task may finish before a Dask cluster is asked whether it has workers."""

_CLOSE_SECONDS = 2.0
_PARENT_POLL_SECONDS = 0.2


class ParallelKeywords(ProgressKeywords, total=False):
    """The keywords that say where independent tasks run. No result depends on them.

    Args:
        workers: The number of processes to use on this machine. By default the work is done in
            the calling process. Give at most one of `workers`, `scheduler` and `executor`.
        scheduler: The address of a Dask scheduler to run on, such as "tcp://host:8786".
        executor: A `concurrent.futures.Executor` or a Dask client to run on. It is left open.
    """

    workers: int | None
    scheduler: str | None
    executor: futures.Executor | None


class Runner:
    """A context in which tasks run. Leaving it, for whatever reason, stops all that it started.

    Processes are started, or the scheduler is contacted, when they are first needed, and they
    serve every later `run`. BLAS has one thread wherever a task runs, so that workers do not
    compete for cores and rounding does not depend on where a task ran.
    """

    def __init__(
        self,
        *,
        workers: int | None = None,
        scheduler: str | None = None,
        executor: futures.Executor | None = None,
        progress: bool = True,
    ) -> None:
        options = {"workers": workers, "scheduler": scheduler, "executor": executor}
        given = [name for name, value in options.items() if value is not None]
        if len(given) > 1:
            raise InputError(f"give only one of {' and '.join(given)}")
        if scheduler is not None and not (isinstance(scheduler, str) and scheduler.strip()):
            raise InputError(f"scheduler must be an address, as tcp://host:8786; got {scheduler!r}")
        self._cluster: _Cluster | None = None
        if executor is not None and hasattr(executor, "get_executor"):  # a Dask client
            self._cluster = _Cluster(executor)
            executor = executor.get_executor(pure=False)
        if executor is not None and not callable(getattr(executor, "submit", None)):
            raise InputError(f"executor must be a concurrent.futures.Executor; got {executor!r}")
        self._workers = whole(
            1 if workers is None else workers, "workers", least=1, most=MAX_WORKERS
        )
        self._scheduler = scheduler
        self._executor = self._given_executor = executor
        self._progress = progress
        self._cleanup = ExitStack()

    @classmethod
    def of(cls, keywords: Mapping[str, Any]) -> Self:
        """From the keywords of a public function, which may have others too."""
        return cls(**picked(ParallelKeywords, keywords))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._executor = self._given_executor
        self._cleanup.close()

    @property
    def parallel(self) -> bool:
        """Whether tasks leave the calling thread."""
        return self._workers > 1 or self._scheduler is not None or self._executor is not None

    def run(
        self, function: Callable[[_Task], _Result], tasks: Sequence[_Task], *, title: str
    ) -> Iterator[tuple[int, _Result]]:
        """Yield (index, function(task)) as tasks finish. The first error ends the run."""
        work = partial(_on_one_thread, function)

        def finished() -> Generator[tuple[int, _Result], None, None]:
            with progress_bar(title, show=self._progress) as advance:
                # Starting processes for a single task would only delay it.
                here = not self.parallel or not tasks or (self._workers > 1 and len(tasks) == 1)
                results = enumerate(map(work, tasks)) if here else self._away(work, tasks)
                for done, result in enumerate(results, start=1):
                    advance(done / len(tasks))
                    yield result

        results = finished()
        self._cleanup.callback(results.close)
        return results

    def map(
        self, function: Callable[[_Task], _Result], tasks: Sequence[_Task], *, title: str
    ) -> list[_Result]:
        """All results, in the order of the tasks."""
        results = dict(self.run(function, tasks, title=title))
        return [results[index] for index in range(len(tasks))]

    def _away(
        self, function: Callable[[_Task], _Result], tasks: Sequence[_Task]
    ) -> Iterator[tuple[int, _Result]]:
        executor = self._executor = self._executor or self._start()
        own = self._workers > 1
        limit = 2 * self._workers if own else MAX_IN_FLIGHT
        waiting = enumerate(tasks)
        running: dict[futures.Future[_Result], int] = {}
        try:
            while True:
                with _interrupts_held(own):
                    for index, task in islice(waiting, limit - len(running)):
                        running[executor.submit(function, task)] = index
                if not running:
                    return
                patience = WATCH_SECONDS if self._cluster else None
                done, _ = futures.wait(running, patience, futures.FIRST_COMPLETED)
                if self._cluster and not done:
                    self._cluster.check_workers()
                for future in done:
                    yield running.pop(future), future.result()
        except Exception as error:
            if not _is_lost_worker(error):
                raise
            if self._cluster:
                self._cluster.workers()  # which fails if it is the scheduler that was lost
            raise HepRefPriorError(
                "a worker died or the connection to it was lost, perhaps for lack of memory "
                f"({type(error).__name__}). Try fewer workers, or none"
            ) from error
        finally:
            if not own:  # our own processes are killed instead
                for future in running:
                    future.cancel()

    def _start(self) -> futures.Executor:
        executor: futures.Executor
        if self._scheduler is None:
            # Unlike multiprocessing, loky neither forks a process that has threads nor runs the
            # user's script again, so that scripts need no `if __name__ == "__main__"`.
            import loky

            pool = loky.ProcessPoolExecutor(
                self._workers, initializer=_prepare_worker, initargs=(os.getpid(),), env=ONE_THREAD
            )
            self._cleanup.callback(pool.shutdown, kill_workers=True)
            executor = pool
        else:
            dask = optional_module("distributed", extra="dask", purpose="Running on a scheduler")
            self._cleanup.enter_context(_dask_log_silenced())
            try:
                client = dask.Client(self._scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
            except (OSError, ValueError, TypeError, RuntimeError) as error:
                raise InputError(
                    f"cannot reach the Dask scheduler at {self._scheduler}: {error}"
                ) from error
            self._cluster = _Cluster(client)
            self._cleanup.callback(self._cluster.close)
            executor = client.get_executor(pure=False)
        return executor


class _Cluster:
    """Watches a Dask cluster, which by itself would wait for ever and say nothing."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._address = getattr(client.scheduler, "address", "an unknown address")
        self._had_workers = True

    def workers(self) -> int:
        """Their number. It is an error if the scheduler does not tell."""
        client = self._client
        scheduler = client.scheduler
        if client.status == "running" and scheduler is not None:
            with suppress(OSError, RuntimeError, futures.CancelledError):
                return len(client.sync(scheduler.ncores, callback_timeout=CONNECT_SECONDS))
        raise HepRefPriorError(
            f"the Dask scheduler at {self._address} has stopped or does not answer any more"
        ) from None

    def check_workers(self) -> None:
        """It is no error to have none: those of a batch system come when their jobs start."""
        has_workers = self.workers() > 0
        if self._had_workers and not has_workers:
            print(
                f"The Dask cluster at {self._address} has no workers. Waiting for one to join; "
                "Ctrl-C stops.",
                file=sys.stderr,
                flush=True,
            )
        self._had_workers = has_workers

    def close(self) -> None:
        with suppress(OSError, futures.CancelledError):  # a lost scheduler takes no leave
            self._client.close(timeout=_CLOSE_SECONDS)


@contextmanager
def _dask_log_silenced() -> Iterator[None]:
    """A client logs tracebacks for what our own errors say in a line."""
    log = logging.getLogger("distributed.client")
    before, log.disabled = log.disabled, True
    try:
        yield
    finally:
        log.disabled = before


def _is_lost_worker(error: Exception) -> bool:
    from_dask = type(error).__module__.startswith("distributed")
    return from_dask or isinstance(error, futures.BrokenExecutor | futures.CancelledError)


@contextmanager
def _interrupts_held(hold: bool) -> Iterator[None]:
    """Processes that start in here inherit a blocked Ctrl-C, and so print no traceback for it."""
    if not (hold and hasattr(signal, "pthread_sigmask")):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _prepare_worker(parent: int) -> None:
    """Leave Ctrl-C to the parent, and end with the parent, however it ends."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_PARENT_POLL_SECONDS)
        os._exit(1)

    if os.name == "posix":  # elsewhere an orphan keeps the number of its parent
        threading.Thread(target=watch, daemon=True).start()


def _on_one_thread(function: Callable[[_Task], _Result], task: _Task) -> _Result:
    with one_blas_thread():
        return function(task)
