"""``save``: scores in a netCDF file, with every kind of label."""

import os
import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

from pymc_surprisal.aliases import Scores
from pymc_surprisal.results.netcdf import write
from pymc_surprisal.results.schema import as_scores


def save(scores: Scores, path: str | os.PathLike[str]) -> None:
    """Write scores to a netCDF file, keeping the labels that ``to_netcdf`` cannot.

    Those are time zones, periods, intervals, categories, nullable and mixed types, and a
    MultiIndex. Nothing is pickled. The file is read again before it takes the place of one at
    ``path``, so what :func:`load` could not read is refused, and the old file stays whole.

    Parameters
    ----------
    scores : Dataset or DataTree
        The result of :func:`score`, :func:`rescore` or :func:`hampel`, with whatever you added.
    path : str or path
        The file to write or replace.

    See Also
    --------
    load : Read the file again.

    Examples
    --------
    >>> import tempfile
    >>> import pandas as pd
    >>> import pymc_surprisal as ps
    >>> y = pd.Series([1, 3, 2, 30, 4], pd.period_range("2020", periods=5, freq="M", name="month"))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     ps.save(ps.hampel(y, bandwidth=2), f"{folder}/scores.nc")
    ...     ps.load(f"{folder}/scores.nc").indexes["month"].dtype
    period[M]
    """
    scores = as_scores(scores)
    # Resolved, so that a link keeps pointing at the file.
    target = Path(path).expanduser().resolve()
    _check_target(target)
    with TemporaryDirectory(prefix=".saving-", dir=target.parent) as folder:
        draft = Path(folder, "scores.nc")
        write(scores, draft)
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)


def _check_target(target: Path) -> None:
    if not target.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {str(target.parent)!r}. Create it first.")
    if target.is_dir():
        raise IsADirectoryError(f"{str(target)!r} is a folder. Give the path of a file in it.")
    # Replacing a file needs no permission of its own, so this would go unnoticed.
    if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
        raise PermissionError(f"{str(target)!r} is no file that may be written. Save elsewhere.")
