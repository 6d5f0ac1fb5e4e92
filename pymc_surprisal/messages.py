"""How every stage speaks to the user."""

import inspect
import warnings
from collections.abc import Iterable
from pathlib import Path

_PACKAGE = str(Path(__file__).parent)


class SurprisalWarning(UserWarning):
    """The scores were computed, but there is a reason to read them with care."""


class AssumedUnavailable(ValueError):
    """The likelihood can be neither summed, integrated nor simulated."""


def warn(message: str) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SurprisalWarning, stacklevel=level)


def listing(items: Iterable[object], most: int = 10) -> str:
    """Quote the first few items and count the others."""
    quoted = [repr(str(item)) for item in items]
    rest = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest
