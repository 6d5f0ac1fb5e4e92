"""The most surprising observations as a table."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from pymc_surprisal.aliases import Names, Scores
from pymc_surprisal.results.schema import as_scores
from pymc_surprisal.results.selection import EXPECTED, FIELDS, Selection, select
from pymc_surprisal.results.table_rows import Columns, join_ranked, label_coords
from pymc_surprisal.utils.validate import check_positive_integer

_COLUMNS = (
    *("component", "observed", "censored", *EXPECTED, "expected_mean", "direction", "residual"),
    *FIELDS,
)
# Labels give way to these even where the table lacks them, so that they keep one name.
_RESERVED = ("tail_prob_lower", "tail_prob_upper", "pareto_k")
_LONGEST_TUPLE = 8


def summary(
    scores: Scores, *, var_names: Names | None = None, top: int | None = 10
) -> pd.DataFrame:
    """Tabulate the most surprising observations.

    Parameters
    ----------
    scores : Dataset or DataTree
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
        ``surprisal``, ``tail_prob`` and ``anomaly``, and those of ``z``, ``group_size``, the
        band, ``left_out``, ``in_fit`` and ``pareto_k`` that the scores have. A coordinate with
        the name of one of the table's columns gets the suffix ``_label``.

        With ``interval`` there are also ``expected``, ``expected_lower``, ``expected_upper`` and
        ``direction``, which is ``"high"``, ``"low"`` or ``"within"``. With ``residuals`` there is
        ``residual``. With either, discrete data have ``expected_mean``, and censored data
        ``censored``: 1 for a value that stands for all above it too, and -1 for all below. Such a
        value is ``"high"`` or ``"low"`` only if all that it could stand for is.

        Where several values were scored together, these columns and ``observed`` are of the one
        that is furthest out, which ``component`` names. Without ``interval`` or ``residuals``,
        ``observed`` is a tuple of up to eight such values, or else says how many there are.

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
    parts = [_top_rows(selection, top) for selection in select(as_scores(scores), var_names)]
    return join_ranked(parts, _COLUMNS, _RESERVED).iloc[:top]


def _top_rows(selection: Selection, top: int | None) -> tuple[str, Columns, Columns]:
    rows = selection.ranked()[:top]
    labels = {coord: selection.labels(coord, rows) for coord in label_coords(selection)}
    values: Columns = {key: selection.field(key)[rows] for key in FIELDS if selection.has(key)}
    if not (selection.has_expected or (selection.has_data and selection.has("residual"))):
        return selection.name, labels, values | {"observed": _observed(selection, rows)}
    columns = selection.at_fault(rows)
    labels |= {key: selection.labels(key, rows, columns) for key in _within_rows(selection)}
    return selection.name, labels, values | _of_one_value(selection, rows, columns)


def _within_rows(selection: Selection) -> list[Hashable]:
    """List the coordinates that vary among the values of one score, beside the dims' labels."""
    events = set(selection.event_dims)
    coords = selection.whole.coords.items()
    return [key for key, coord in coords if events & set(coord.dims) and key not in events]


def _of_one_value(selection: Selection, rows: np.ndarray, columns: np.ndarray) -> Columns:
    """Describe one component of each score: its value, what was expected, and its residual."""
    value = selection.observed()[rows, columns]
    table: Columns = {"observed": _named(selection, value)}
    for key in filter(selection.has, ("censored", "expected_mean", "residual")):
        table[key] = selection.per_value(key)[rows, columns]
    if selection.has_expected:
        expected = selection.expected()[:, rows, columns]
        table |= {key: _named(selection, x) for key, x in zip(EXPECTED, expected, strict=True)}
        table["direction"] = _direction(value, selection.censoring()[rows, columns], *expected[1:])
    if names := [selection.labels(dim, rows, columns) for dim in selection.event_dims]:
        table["component"] = names[0] if len(names) == 1 else list(zip(*names, strict=True))
    return table


def _direction(
    value: np.ndarray, censoring: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """Say where all that each value could stand for lies, against its interval."""
    least = np.where(censoring == -1, -np.inf, value)
    most = np.where(censoring == 1, np.inf, value)
    sides = {
        "high": least > upper,
        "low": most < lower,
        "within": (lower <= most) & (least <= upper),
    }
    return np.select(list(sides.values()), list(sides), np.array(None))


def _observed(selection: Selection, rows: np.ndarray) -> Any:
    if not selection.has_data or not rows.size:
        return np.full(rows.size, np.nan)
    values = _named(selection, selection.observed()[rows])
    if not selection.event_dims:
        return values[:, 0]
    # Groups of unequal size are padded with NaN.
    kept = (row[pd.notna(row)] if selection.has("group_size") else row for row in values)
    return [
        tuple(row.tolist()) if row.size <= _LONGEST_TUPLE else f"{pd.notna(row).sum():,} values"
        for row in kept
    ]


def _named(selection: Selection, values: np.ndarray) -> np.ndarray:
    """Put the labels of a categorical response in place of its codes."""
    if (categories := selection.categories) is None:
        return values
    labels = dict(enumerate(categories))
    return np.frompyfunc(lambda code: labels.get(code, code), 1, 1)(values)
