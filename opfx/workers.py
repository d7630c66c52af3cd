"""Run tasks here, in local processes or on a Dask cluster. Results come back in order."""

import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from opfx.errors import InputError, SolverError
from opfx.version import __version__

Task = TypeVar("Task")
Result = TypeVar("Result")

_CONNECT_TIMEOUT_S = 10
_QUEUED_PER_WORKER = 8  # keeps all busy behind one slow task, and memory bounded


@dataclass(frozen=True)
class Workers:
    jobs: int = 1
    scheduler: str | None = None

    @property
    def in_process(self) -> bool:
        return self.jobs == 1 and self.scheduler is None

    def map(self, work: Callable[[Task], Result], tasks: Iterable[Task]) -> Generator[Result]:
        if self.in_process:
            yield from map(work, tasks)
            return
        pool = _cluster(self.scheduler) if self.scheduler else _processes(self.jobs)
        with pool as (submit, width):
            pending: deque[Any] = deque()
            for task in tasks:
                pending.append(submit(work, task))
                while pending and (
                    len(pending) >= _QUEUED_PER_WORKER * width() or pending[0].done()
                ):
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()


Pool = tuple[Callable[..., Any], Callable[[], int]]


@contextmanager
def _processes(jobs: int) -> Iterator[Pool]:
    others = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), _serve_parent)
    try:
        yield pool.submit, lambda: jobs
    except BrokenExecutor:
        raise SolverError(
            "a worker process died, perhaps for want of memory. Use fewer --jobs."
        ) from None
    finally:
        for child in set(multiprocessing.active_children()) - others:
            child.terminate()  # after Ctrl-C, a search must not run on to its time limit
        pool.shutdown(cancel_futures=True)


def _serve_parent() -> None:
    """Leave Ctrl-C to the parent, and do not outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _release() -> str:
    return __version__


@contextmanager
def _cluster(address: str) -> Iterator[Pool]:
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask. Install opfx with its `cluster` extra.") from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"{address}: no Dask scheduler answers ({error}). Check the address."
        ) from None
    with client:
        _check_workers(client, address)
        threads = max(sum(client.nthreads().values()), 1)
        try:
            yield lambda work, task: client.submit(work, task, pure=False), lambda: threads
        except (distributed.KilledWorker, distributed.CancelledError, OSError) as error:
            raise SolverError(f"{address}: the cluster failed ({error}). Run again.") from None


def _check_workers(client: Any, address: str) -> None:
    try:
        client.wait_for_workers(1, timeout=6 * _CONNECT_TIMEOUT_S)
    except TimeoutError:
        raise InputError(f"{address}: has no workers. Start one with `dask worker`.") from None
    answers = client.run(_release, on_error="return")
    for worker, answer in answers.items():
        if answer != __version__ and not isinstance(answer, OSError):
            raise InputError(f"worker {worker} does not have opfx {__version__}. Install it there.")
