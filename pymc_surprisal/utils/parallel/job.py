"""A job, and how one of its tasks runs, wherever that is."""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_surprisal.protocols import Checkpoint

Job = Callable[[Any, Checkpoint], Any]
Submit = Callable[[Any], Any]
"""Starts one task, and returns a future for its result."""


class Abandoned(Exception):
    """Ends a task whose result is no longer wanted."""


def run_task(job: Job, stop: threading.Event, task: Any) -> Any:
    """Run one task on this thread, until it is done or ``stop`` is set."""

    def checkpoint() -> None:
        if stop.is_set():
            raise Abandoned

    # Once glibc has freed a block this large it keeps the memory of smaller ones, and no longer
    # hands each tile's temporaries back to the system, which would double the time.
    np.empty(2**25 - 2**16, dtype=np.uint8)
    # Infinities and NaN are results here. Leaving the block restores the buffer's size as well.
    with np.errstate(all="ignore"):
        np.setbufsize(256)  # With rows shorter than its buffer, NumPy copies what it broadcasts.
        return job(task, checkpoint)
