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

_COLUMNS = ("component", "observed", *EXPECTED, "direction", *FIELDS)
# Labels give way to these even where the table lacks them, so that they keep one name.
_RESERVED = ("tail_prob_lower", "tail_prob_upper", "pareto_k")
_LONGEST_TUPLE = 8


def summary(
    scores: Scores, *, var_names: Names | None = None, top: int | None = 10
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
        ``surprisal``, ``tail_prob`` and ``anomaly``, and those of ``z``, ``group_size``, the
        band, ``left_out`` and ``pareto_k`` that the scores have. A coordinate with the name of
        one of the table's columns gets the suffix ``_label``.

        With ``interval`` there are also ``expected``, ``expected_lower``, ``expected_upper`` and
        ``direction``, which is ``"high"``, ``"low"`` or ``"within"``. Where several values were
        scored together, these and ``observed`` are of the one that is furthest out, which
        ``component`` names. Without ``interval``, ``observed`` is a tuple of up to eight such
        values, or else says how many there are.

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
    if not selection.has_expected:
        return selection.name, labels, values | {"observed": _observed(selection, rows)}
    columns = selection.at_fault(rows)
    labels |= {key: selection.labels(key, rows, columns) for key in _within_rows(selection)}
    return selection.name, labels, values | _against_expected(selection, rows, columns)


def _within_rows(selection: Selection) -> list[Hashable]:
    """The coordinates that vary among the values of one score, beside the dims' own labels."""
    events = set(selection.event_dims)
    coords = selection.whole.coords.items()
    return [key for key, coord in coords if events & set(coord.dims) and key not in events]


def _against_expected(selection: Selection, rows: np.ndarray, columns: np.ndarray) -> Columns:
    value, expected = selection.observed()[rows, columns], selection.expected()[:, rows, columns]
    _, lower, upper = expected
    sides = {
        "high": value > upper,
        "low": value < lower,
        "within": (lower <= value) & (value <= upper),
    }
    shown = zip(("observed", *EXPECTED), (value, *expected), strict=True)
    table: Columns = {key: _named(selection, values) for key, values in shown}
    table["direction"] = np.select(list(sides.values()), list(sides), np.array(None))
    if names := [selection.labels(dim, rows, columns) for dim in selection.event_dims]:
        table["component"] = names[0] if len(names) == 1 else list(zip(*names, strict=True))
    return table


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
