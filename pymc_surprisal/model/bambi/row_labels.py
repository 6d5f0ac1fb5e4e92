"""Give the rows of a Bambi model the index of their frame, which Bambi replaces by numbers."""

import json
from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from pymc_surprisal.model.bambi.adapter import OBSERVATION_DIM
from pymc_surprisal.utils.labels.align import FRAME_INDEX_ATTR
from pymc_surprisal.utils.labels.convert import as_coordinate_values
from pymc_surprisal.utils.labels.lookup import is_numbering


def with_frame_index(array: xr.DataArray, frame: pd.DataFrame | None) -> xr.DataArray:
    """Attach the frame's index as coordinates, by which a user's Series is then matched."""
    if frame is None or OBSERVATION_DIM not in array.dims:
        return array
    levels = {} if is_numbering(frame.index) else _levels(array, frame)
    numbers = array[OBSERVATION_DIM].variable.copy(deep=False)
    numbers.attrs = {**numbers.attrs, FRAME_INDEX_ATTR: json.dumps(list(levels))}
    return array.assign_coords({OBSERVATION_DIM: numbers, **levels})


def _levels(array: xr.DataArray, frame: pd.DataFrame) -> dict[Hashable, xr.Variable]:
    """Return each level of the index as a coordinate, under a name that is still free."""
    index, taken = frame.index, {array.name, *array.dims, *array.coords}
    levels: dict[Hashable, xr.Variable] = {}
    for level, name in enumerate(index.names):
        name = str(name or ("index" if index.nlevels == 1 else f"level_{level}"))
        labels = index.get_level_values(level)
        while name in taken or (name in frame and not pd.Index(frame[name]).equals(labels)):
            name += "_index"
        taken.add(name)
        values = as_coordinate_values(labels)
        # These come unasked, so they must not keep `to_netcdf` from saving the scores.
        if not isinstance(values, np.ndarray) or values.dtype == object:
            values = np.array([str(label) for label in labels])
        levels[name] = xr.Variable(OBSERVATION_DIM, values)
    return levels
