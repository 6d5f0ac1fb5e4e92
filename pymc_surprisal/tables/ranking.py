"""The most surprising observations as a table."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from pymc_surprisal.arguments import Names, check_positive_integer
from pymc_surprisal.scores.selection import FIELDS, Selection, select

_OWN_COLUMNS = ("variable", "observed", *FIELDS)


def summary(
    scores: xr.Dataset, *, var_names: Names | None = None, top: int | None = 10
) -> pd.DataFrame:
    """Tabulate the most surprising observations.

    Parameters
    ----------
    scores : Dataset
        The result of :func:`score`, :func:`rescore` or :func:`hampel`.
    var_names : str or list of str, optional
        The observed variables to include, all by default. A leading ``~`` excludes one.
    top : int or None, default 10
        The number of rows, over all the variables together. ``None`` gives every row.

    Returns
    -------
    DataFrame
        A row per score, by rising tail probability and then falling surprisal, with unscored
        observations last. The columns are ``variable``, the coordinates, ``observed``,
        ``surprisal``, ``tail_prob``, its band if there is one, ``anomaly``, and ``pareto_k`` if
        there is one. ``observed`` is a tuple where several values were scored together, and NaN
        where the scores hold no data. A coordinate with the name of one of these columns gets
        the suffix ``_label``.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc_surprisal as ps
    >>> y = np.sin(np.arange(300.0))
    >>> y[120] = 9
    >>> scores = ps.hampel(y, bandwidth=10, tail="empirical")
    >>> ps.summary(scores, top=1)[["variable", "observed", "anomaly"]]
      variable  observed  anomaly
    0        y       9.0     True
    """
    if top is not None:
        check_positive_integer("top", top)
    tables = [_top_rows(selection, top) for selection in select(scores, var_names)]
    table = _stack(tables).sort_values(["tail_prob", "surprisal"], ascending=[True, False])
    labels = [column for column in table if column not in _OWN_COLUMNS]
    values = [column for column in _OWN_COLUMNS[1:] if column in table]
    return table[["variable", *labels, *values]].iloc[:top].reset_index(drop=True)


def _top_rows(selection: Selection, top: int | None) -> pd.DataFrame:
    rows = selection.ranked()[:top]
    coords = _label_coords(selection)
    return pd.DataFrame(
        {
            "variable": selection.name,
            **{_column_name(coord, coords): selection.labels(coord, rows) for coord in coords},
            "observed": _observed(selection, rows),
            **{field: selection.field(field)[rows] for field in FIELDS if selection.has(field)},
        }
    )


def _label_coords(selection: Selection) -> list[Hashable]:
    """The dims, then the other coordinates. A MultiIndex is shown by its levels."""
    prob = selection.whole[f"{selection.name}_tail_prob"]
    plain = [dim for dim in prob.dims if prob.get_index(dim).nlevels == 1]
    return plain + [coord for coord in prob.coords if coord not in prob.dims]


def _column_name(coord: Hashable, coords: list[Hashable]) -> str:
    name = str(coord)
    while name in _OWN_COLUMNS or (name != coord and name in coords):
        name = f"{name}_label"
    return name


def _observed(selection: Selection, rows: np.ndarray) -> np.ndarray | list[tuple]:
    if not selection.has_data or not rows.size:
        return np.full(rows.size, np.nan)
    values = selection.observed()[rows]
    return list(map(tuple, values.tolist())) if selection.event_dims else values[:, 0]


def _stack(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Join the variables' tables without turning integer labels into floats around the gaps."""
    shared = set.intersection(*(set(table) for table in tables))
    nullable = [
        table.astype(
            {
                name: "Int64"
                for name in table.select_dtypes("integer", "timedelta")
                if name not in shared
            }
        )
        for table in tables
    ]
    return pd.concat(nullable, ignore_index=True)
