"""How every stage speaks to the user."""

import inspect
import warnings
from collections.abc import Iterable
from pathlib import Path

_PACKAGE = str(Path(__file__).parent)


class SurprisalWarning(UserWarning):
    """The scores were computed, but there is a reason to read them with care."""


class ParetoKWarning(SurprisalWarning):
    """The leave-one-out weights of some observations are unreliable."""


class PosteriorWarning(SurprisalWarning):
    """The draws may not suit the model or the chosen density."""


class DensityWarning(SurprisalWarning):
    """Some log-densities are undefined, approximate, or leave out a part of the model."""


class TailWarning(SurprisalWarning):
    """The tail cannot be learned as asked, or cannot give the flags that were asked for."""


class MisfitWarning(SurprisalWarning):
    """The model flags so many observations that it is probably at fault itself."""


class NewDataWarning(SurprisalWarning):
    """Something had to be assumed about how new data relate to the fitted ones."""


class LabelWarning(SurprisalWarning):
    """The labels leave open how observations are ordered or matched."""


class RefitWarning(SurprisalWarning):
    """The posterior that :func:`refit` returns may mislead."""


class AssumedUnavailable(ValueError):
    """The likelihood can be neither summed, integrated nor simulated."""


def warn(message: str, category: type[SurprisalWarning]) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listing(items: Iterable[object], most: int = 10) -> str:
    """Quote the first few items and count the others."""
    quoted = [repr(str(item)) for item in items]
    rest = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest
