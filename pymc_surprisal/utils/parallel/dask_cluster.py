"""Run a job's tasks on a ``dask.distributed`` cluster."""

import threading
import uuid
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import cloudpickle
from distributed import WorkerPlugin, get_worker

from pymc_surprisal.utils.parallel.job import Job, Submit, run_task

_ATTEMPTS = 4


class _ResidentJob(WorkerPlugin):
    """The scheduler sends a plugin once to each worker, also to one that joins or restarts."""

    def __init__(self, job: Job) -> None:
        self._pickled = cloudpickle.dumps(job)

    def setup(self, worker: Any) -> None:
        self.stop, self._lock = threading.Event(), threading.Lock()
        self._job: Job | None = None

    def teardown(self, worker: Any) -> None:
        self.stop.set()

    def job(self) -> Job:
        # Unpickling may compile, which must not happen on the worker's event loop.
        with self._lock:
            if self._job is None:
                self._job, self._pickled = cloudpickle.loads(self._pickled), b""
            return self._job


@contextmanager
def on_cluster(job: Job, client: Any) -> Iterator[tuple[Submit, int]]:
    """Send the job to the workers, and remove it and its tasks again afterwards."""
    name = f"pymc-surprisal-{uuid.uuid4().hex}"
    futures: weakref.WeakSet[Any] = weakref.WeakSet()

    def submit(task: Any) -> Any:
        futures.add(future := client.submit(_run, name, task, key=f"surprisal-{uuid.uuid4().hex}"))
        return future

    try:
        _send(_ResidentJob(job), name, client)
        yield submit, 2 * max(sum(client.nthreads().values()), 1)
    finally:
        client.cancel(list(futures))
        with suppress(OSError):  # A worker that is lost just now takes its copy with it.
            client.unregister_worker_plugin(name)


def _send(plugin: _ResidentJob, name: str, client: Any) -> None:
    """Losing one worker breaks off the wait for all the others, so the job is sent again."""
    for _ in range(_ATTEMPTS - 1):
        with suppress(OSError):
            client.register_plugin(plugin, name=name)
            return
    client.register_plugin(plugin, name=name)


def _run(name: str, task: Any) -> Any:
    resident = get_worker().plugins[name]
    return run_task(resident.job(), resident.stop, task)
