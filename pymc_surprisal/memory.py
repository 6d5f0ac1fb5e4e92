"""Refuse work that cannot fit in memory before it starts."""

import psutil


def require_memory(n_bytes: float, what: str, way_out: str = "Score fewer observations") -> None:
    """Raise if the machine does not have this much memory free."""
    available = psutil.virtual_memory().available
    if n_bytes > available:
        raise MemoryError(
            f"{what} would need about {n_bytes / 1e9:,.1f} GB, but only {available / 1e9:,.1f} GB "
            f"of memory are free. {way_out}, or use a larger machine."
        )
