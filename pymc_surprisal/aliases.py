"""The types of the public arguments that need no PyMC. Those of models are in ``compat``."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

Density: TypeAlias = Literal["loo", "predictive", "mean_log", "posterior_mean"]
Tail: TypeAlias = Literal["auto", "empirical", "gpd", "robust", "assumed"]
Side: TypeAlias = Literal["high", "low"]
Edges: TypeAlias = Literal["zero", "window"]

Names: TypeAlias = str | Iterable[str]
Seed: TypeAlias = int | Sequence[int] | np.random.Generator | np.random.RandomState | None

Column: TypeAlias = xr.DataArray | pd.Series | pd.Index | ArrayLike
"""One value for each observation."""
Keys: TypeAlias = str | Column | pd.DataFrame | Sequence[str | Column]
"""What makes groups: names of dims, coordinates, ``pm.Data`` or Bambi columns, or their values."""
By: TypeAlias = Keys | Mapping[str, Keys] | None
"""Keys for all the variables, or for each by its name."""
NewData: TypeAlias = Mapping[str, ArrayLike] | xr.Dataset | xr.DataTree | pd.DataFrame | None
Scores: TypeAlias = xr.Dataset | xr.DataTree
"""The result of ``score``, also when it is kept as a group of a DataTree."""
