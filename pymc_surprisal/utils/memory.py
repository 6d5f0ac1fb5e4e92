"""Refuse work that cannot fit in memory before it starts."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_MEMBERSHIPS = Path("/proc/self/cgroup")
_CONTROL_GROUPS = Path("/sys/fs/cgroup")


def require_memory(n_bytes: float, what: str, way_out: str = "Score fewer observations") -> None:
    """Raise if the machine, or the container on it, does not have this much memory free."""
    available = min([psutil.virtual_memory().available, *_free_under_limits()])
    if n_bytes > available:
        raise MemoryError(
            f"{what} would need about {n_bytes / 1e9:,.1f} GB, but only {available / 1e9:,.1f} GB "
            f"of memory are free. {way_out}, or use a larger machine."
        )


def _free_under_limits() -> Iterator[int]:
    """Yield what Linux's control groups leave to this process. psutil sees only the machine."""
    with suppress(OSError):  # Not Linux.
        for line in _MEMBERSHIPS.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers:  # Version 2.
                yield from _free_in(_CONTROL_GROUPS, group, "max", "current", "")
            elif "memory" in controllers.split(","):
                root = _CONTROL_GROUPS / "memory"
                yield from _free_in(root, group, "limit_in_bytes", "usage_in_bytes", "total_")


def _free_in(root: Path, group: str, limit: str, usage: str, prefix: str) -> Iterator[int]:
    """Yield the free bytes of each enclosing group. A container sees its own as the root."""
    own = Path(group.lstrip("/"))
    for folder in (root / each for each in (own, *own.parents)):
        with suppress(OSError, ValueError):  # The group is hidden, or its limit is "max".
            most, used = (int((folder / f"memory.{name}").read_text()) for name in (limit, usage))
            yield max(most - used + _cached(folder, prefix), 0)


def _cached(folder: Path, prefix: str) -> int:
    """Return the bytes of cached files. They count as used, but make way when needed."""
    with suppress(OSError):
        counts = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        return sum(int(counts.get(f"{prefix}{kind}_file", 0)) for kind in ("active", "inactive"))
    return 0
