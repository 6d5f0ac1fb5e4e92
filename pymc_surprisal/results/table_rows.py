"""One table from the rows of several variables, whose labels differ."""

from collections.abc import Collection, Hashable, Sequence
from typing import Any

import pandas as pd

from pymc_surprisal.results.selection import Selection

Columns = dict[Hashable, Any]


def label_coords(selection: Selection) -> list[Hashable]:
    """List the dims, then the other coordinates. A MultiIndex is shown by its levels."""
    prob = selection.whole[f"{selection.name}_tail_prob"]
    plain = [dim for dim in prob.dims if prob.get_index(dim).nlevels == 1]
    return plain + [coord for coord in prob.coords if coord not in prob.dims]


def join_ranked(
    parts: Sequence[tuple[str, Columns, Columns]],
    order: Sequence[str],
    reserved: Sequence[str] = (),
) -> pd.DataFrame:
    """Join each variable's name, labels and values, with the most surprising rows first."""
    own = [column for column in order if any(column in values for _, _, values in parts)]
    taken = {"variable", *own, *reserved}
    tables = []
    for name, labels, values in parts:
        named = {_column_name(key, labels, taken): column for key, column in labels.items()}
        tables.append(pd.DataFrame({"variable": name} | named | values))
    table = _stack(tables).sort_values(["tail_prob", "surprisal"], ascending=[True, False])
    return table[[*(column for column in table if column not in own), *own]].reset_index(drop=True)


def _column_name(coord: Hashable, coords: Collection[Hashable], taken: set[str]) -> str:
    name = str(coord)
    while name in taken or (name != coord and name in coords):
        name = f"{name}_label"
    return name


def _stack(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Join the tables without turning integer labels into floats around the gaps."""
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
