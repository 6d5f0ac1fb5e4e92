"""``load``: scores from a netCDF file, with every kind of label."""

import os
from pathlib import Path

import xarray as xr

from pymc_surprisal.results.netcdf import UNREADABLE, read
from pymc_surprisal.results.schema import read_record


def load(path: str | os.PathLike[str]) -> xr.Dataset:
    """Read scores that :func:`save` or ``Dataset.to_netcdf`` wrote, beside either version of PyMC.

    Parameters
    ----------
    path : str or path
        The file. It is read whole and closed.

    Returns
    -------
    Dataset
        The scores, as they were saved.

    Raises
    ------
    ValueError
        If the file is damaged, or asks for far more memory than its size can account for.
    """
    source = Path(path).expanduser()
    source.open("rb").close()  # a missing or forbidden file is not a damaged one
    try:
        scores = read(source)
    except UNREADABLE as error:
        raise ValueError(
            f"{str(source)!r} is damaged, or no netCDF file of scores, or from a newer version "
            "of pymc-surprisal. Pass a file that save or to_netcdf wrote."
        ) from error
    read_record(scores, f"The file {str(source)!r}")
    return scores
