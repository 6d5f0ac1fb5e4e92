"""Run the tasks of a job on this thread, on several, or on a cluster."""

import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from pymc_surprisal.utils.parallel.job import Job, Submit, run_task

ProgressBar = Callable[[str], AbstractContextManager[Callable[[float], None]]]


@dataclass(frozen=True)
class Workers:
    """Where work is done, and how its progress is shown."""

    cores: int
    client: Any
    progress_bar: ProgressBar

    def run(self, job: Job, tasks: Sequence[Any], title: str) -> Generator[Any, None, None]:
        """Yield the tasks' results in order. Closing the generator stops all work."""
        with self.progress_bar(title) as show, self._pool(job, len(tasks)) as (submit, n_workers):
            # Only a few tasks are under way at a time, which bounds the memory of their results.
            ahead = iter(tasks)
            futures = deque(
                submit(task) for _, task in zip(range(2 * n_workers), ahead, strict=False)
            )
            for done in range(1, len(tasks) + 1):
                result = _result_of(futures.popleft())
                if (task := next(ahead, None)) is not None:
                    futures.append(submit(task))
                show(done / len(tasks))
                yield result

    def silent(self) -> "Workers":
        """Return these workers without a progress bar."""
        return replace(self, progress_bar=lambda title: nullcontext(lambda share: None))

    def _pool(self, job: Job, n_tasks: int) -> AbstractContextManager[tuple[Submit, int]]:
        if self.client is None:
            return _threads(job, min(self.cores, n_tasks))
        from pymc_surprisal.utils.parallel.dask_cluster import (
            on_cluster,  # Needs the optional `distributed`.
        )

        return on_cluster(job, self.client)


def usable_cores() -> int:
    """Count the cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _result_of(future: Any) -> Any:
    # An endless wait would not notice Ctrl-C on Windows.
    while not future.done():
        with suppress(TimeoutError):
            future.exception(timeout=0.1)
    return future.result()


@contextmanager
def _threads(job: Job, n_threads: int) -> Iterator[tuple[Submit, int]]:
    stop = threading.Event()
    pool = ThreadPoolExecutor(n_threads, thread_name_prefix="pymc_surprisal")
    with _blas().limit(limits=1):
        try:
            yield lambda task: pool.submit(run_task, job, stop, task), n_threads
        finally:
            stop.set()
            pool.shutdown(cancel_futures=True)


@cache
def _blas() -> ThreadpoolController:
    # Finding the loaded libraries takes longer than scoring a small model.
    return ThreadpoolController().select(user_api="blas")
