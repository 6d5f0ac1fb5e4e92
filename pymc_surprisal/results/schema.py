"""The layout of a scores Dataset, and how to read it.

Saved scores must stay readable: a change of any name or meaning here needs a new
``FORMAT_VERSION``, and a reader for the old one.
"""

import json
from collections.abc import Iterable, Mapping
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_surprisal.aliases import Scores
from pymc_surprisal.messages import listing
from pymc_surprisal.results.settings import Settings, describe_by, is_by_name
from pymc_surprisal.stats.tails.defaults import SETTINGS_ATTR, TAIL_EXTRAS
from pymc_surprisal.stats.tails.sides import inner_residual, outwards, residual_surprisal
from pymc_surprisal.utils.labels.groupby import find_groups

# Version 2 adds `side`. Scores without one are still written as version 1, for older releases.
FORMAT_VERSION = 2

# The columns of `tail_fits`, and the suffixes of the variables that hold them with `by`.
FIT_SUFFIXES = {
    "tail": "tail_method",
    "threshold": "tail_threshold",
    "scale": "tail_scale",
    "shape": "tail_shape",
    "n": "tail_n",
    "share": "tail_share",
}
_ESSENTIAL_SUFFIXES = ("surprisal", "tail_prob", "anomaly")
_SUFFIXES = (
    *_ESSENTIAL_SUFFIXES,
    *FIT_SUFFIXES.values(),
    *("pareto_k", "tail_prob_lower", "tail_prob_upper", "assumed_prob"),
    *("tail_key", "tail_group", "reference_surprisal", "reference_key", "reference_point"),
)
_RECORD_TYPES: dict[str, Any] = {
    **dict.fromkeys(("density", "side"), str | None),
    **dict.fromkeys(("tail_fraction", "fdr", "ci_prob"), float | None),
    **dict.fromkeys(("alpha", "cutoff"), float),
    **dict.fromkeys(("standardize", "referenced"), bool),
    "tail": str,
    "bandwidth": int | None,
    "variables": list,
    "joint": list | None,
    "by": list | dict | None,
}


def reserved_names(name: str) -> list[str]:
    """List every variable and dim that the scores of an observed variable may add."""
    return [f"{name}_{suffix}" for suffix in _SUFFIXES]


def as_scores(scores: Scores, argument: str = "scores") -> xr.Dataset:
    """Return scores as a Dataset, also from a group of a DataTree, and refuse anything else."""
    if isinstance(scores, xr.DataTree):
        scores = _group_as_dataset(scores, argument)
    read_record(scores, argument)
    return scores


def _group_as_dataset(group: xr.DataTree, argument: str) -> xr.Dataset:
    holders = [node.relative_to(group) for node in group.descendants if SETTINGS_ATTR in node.attrs]
    if holders and SETTINGS_ATTR not in group.attrs:
        raise ValueError(
            f"{argument} is a whole DataTree, with scores in {listing(holders)}. Pass the group "
            f"itself, as in tree[{holders[0]!r}]."
        )
    # A group inherits the labels of all its parents' dims, also of those that it does not use.
    own, whole = group.to_dataset(inherit=False), group.to_dataset()
    return whole.drop_dims([dim for dim in whole.dims if dim not in own.dims])


def write_record(settings: Settings, extras: Mapping[str, Iterable[str]], cutoff: float) -> str:
    """Return the JSON attr, which also holds the None and booleans that netCDF cannot.

    ``extras`` has an entry for each variable: the suffixes of what only this call produced.
    """
    record = {field.name: getattr(settings, field.name) for field in fields(settings)}
    names, by = list(extras), describe_by(settings.by)
    if not is_by_name(by):
        # Where arrays are involved, the stored keys say all that there is to say.
        by = {name: [None] for name in names if not isinstance(by, dict) or name in by}
    record |= {"by": by, "variables": names, "cutoff": cutoff}
    if produced := {name: list(suffixes) for name, suffixes in extras.items() if suffixes}:
        record["extras"] = produced
    version = 1 if settings.side is None else FORMAT_VERSION
    if version == 1:
        del record["side"]
    return json.dumps({"format_version": version, **record}, default=lambda x: x.item())


def read_record(scores: xr.Dataset, argument: str = "scores") -> dict[str, Any]:
    """Parse the JSON attr, refusing anything but scores in a format that we know."""
    if not isinstance(scores, xr.Dataset):
        raise TypeError(
            f"{argument} must be the Dataset that score, rescore or hampel returns, not a "
            f"{type(scores).__name__}. Open saved scores with load."
        )
    if SETTINGS_ATTR not in scores.attrs:
        raise ValueError(
            f"{argument} lacks the attr {SETTINGS_ATTR!r}, so it is not a result of score, "
            "rescore or hampel, or an operation dropped its attrs. Pass such a result whole, or "
            "narrowed with .sel or .isel."
        )
    damaged = f"The attr {SETTINGS_ATTR!r} of {argument} is damaged. Compute the scores again."
    try:
        record = {"side": None} | json.loads(scores.attrs[SETTINGS_ATTR])
        is_newer = record["format_version"] > FORMAT_VERSION
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise ValueError(damaged) from error
    if is_newer:
        raise ValueError(
            f"{argument} has format version {record['format_version']}, newer than version "
            f"{FORMAT_VERSION}, which this pymc_surprisal reads. Upgrade pymc-surprisal."
        )
    if not _is_well_formed(record):
        raise ValueError(damaged)
    return record


def _is_well_formed(record: dict[str, Any]) -> bool:
    if not all(isinstance(record.get(key, ...), kind) for key, kind in _RECORD_TYPES.items()):
        return False
    by, suffixes = record["by"], record.get("extras", {})
    if not (record["variables"] and isinstance(suffixes, dict)):
        return False
    names = [record["variables"], record["joint"] or [], *suffixes.values()]
    keys = by.values() if isinstance(by, dict) else [by or []]
    return _are_lists_of(str, names) and _are_lists_of(str | None, keys)


def _are_lists_of(kind: Any, lists: Iterable[Any]) -> bool:
    return all(isinstance(each, list) and all(isinstance(x, kind) for x in each) for each in lists)


def scored_names(scores: xr.Dataset) -> list[str]:
    """List the observed variables whose surprisals, probabilities and flags are in ``scores``."""
    recorded = read_record(scores)["variables"]
    needs = {name: [f"{name}_{suffix}" for suffix in _ESSENTIAL_SUFFIXES] for name in recorded}
    if names := [name for name in recorded if all(each in scores for each in needs[name])]:
        return names
    raise ValueError(
        f"The scores are complete for none of {listing(recorded)}. When selecting variables, "
        f"keep at least {listing(needs[recorded[0]])}."
    )


def read_settings(scores: xr.Dataset) -> Settings:
    """Return the settings of the call. A ``by`` that held arrays comes back as the stored keys."""
    record = read_record(scores)
    values = {field.name: record[field.name] for field in fields(Settings)}
    values["joint"] = tuple(record["joint"] or ())
    if not is_by_name(record["by"]):
        keys = {name: f"{name}_tail_key" for name in record["variables"]}
        values["by"] = {name: scores[key] for name, key in keys.items() if key in scores}
    return Settings(**values)


def flag_cutoff(scores: xr.Dataset) -> float:
    """Return ``alpha``, or the Benjamini-Hochberg cut-off that ``fdr`` came to."""
    return float(read_record(scores)["cutoff"])


def recorded_extras(scores: xr.Dataset, name: str) -> list[str]:
    """List the suffixes of the results that this call produced, of those that only some do."""
    return read_record(scores).get("extras", {}).get(name, [])


def extras(scores: xr.Dataset, name: str) -> dict[str, xr.DataArray]:
    """Return the ``recorded_extras`` that the scores still have, by suffix."""
    present = [end for end in recorded_extras(scores, name) if f"{name}_{end}" in scores]
    return {end: scores[f"{name}_{end}"] for end in present if not end.startswith("reference_")}


def tail_extras(scores: xr.Dataset, name: str) -> dict[str, xr.DataArray]:
    """Return the extras that the tail depends on, and refuse scores that have lost one."""
    recorded = recorded_extras(scores, name)
    return {end: _require(scores, f"{name}_{end}") for end in TAIL_EXTRAS if end in recorded}


def residuals_of(scores: xr.Dataset, name: str) -> tuple[xr.DataArray, xr.DataArray, xr.DataArray]:
    """Return a variable's residuals, and the lower and upper ends of the range of each.

    A value that is exact has no range, and all three are equal. An effect's residual is its z.
    """
    known = extras(scores, name)
    residual = known.get("residual", known.get("z"))
    if residual is None:
        raise ValueError(
            f"The scores of {name!r} have no residuals. Compute them with residuals=True, in "
            "score or hampel, and keep them when selecting variables."
        )
    if "residual_lower" not in recorded_extras(scores, name):
        return residual, residual, residual
    lower, upper = (_require(scores, f"{name}_residual_{end}") for end in ("lower", "upper"))
    return residual, lower, upper


def inner_residuals(known: Mapping[str, xr.DataArray]) -> xr.DataArray | None:
    """Return the inner residuals, which tell the sides apart, if these extras have residuals."""
    residual = known.get("residual", known.get("z"))
    if residual is None:
        return None
    ends = (known.get(f"residual_{end}", residual) for end in ("lower", "upper"))
    lower, upper = (end.transpose(*residual.dims).values for end in ends)
    return xr.DataArray(inner_residual(lower, upper), residual.coords, residual.dims)


def is_ranked_by_residual(scores: xr.Dataset, name: str) -> bool:
    """Say whether a one-sided tail was learned from residuals, as surprisals could not serve."""
    return scores[f"{name}_tail_prob"].attrs.get("ranked_by") == "residual"


def tail_surprisals(scores: xr.Dataset, name: str, *, of_reference: bool = False) -> xr.DataArray:
    """Return the surprisals, or the reference's, on the scale of the tail's threshold.

    With a ``side``, those off it are -inf: they count towards the tail's ``n``, below all others.
    """
    reference = reference_surprisals(scores, name) if of_reference else None
    surprisal = scores[f"{name}_surprisal"] if reference is None else reference
    side = read_record(scores)["side"]
    if side is None:
        return surprisal
    if reference is None:
        _, lower, upper = (each.transpose(*surprisal.dims) for each in residuals_of(scores, name))
        inner = inner_residual(lower.values, upper.values)
    else:
        inner = reference["inner_residual"].values
    ranked = residual_surprisal(inner) if is_ranked_by_residual(scores, name) else surprisal.values
    ranked = np.where(outwards(inner, side) > 0, ranked, -np.inf)
    return surprisal.copy(data=np.where(np.isnan(surprisal.values), np.nan, ranked))


def recorded_by(scores: xr.Dataset, name: str) -> list[str | None] | None:
    """List the names that grouped a variable, or [None] for arrays. None without groups."""
    by = read_record(scores)["by"]
    return by.get(name) if isinstance(by, dict) else by


def stored_keys(scores: xr.Dataset, name: str) -> xr.DataArray | None:
    """Return the text label of each observation's group, over the dims along which it varies."""
    by, variable = recorded_by(scores, name), f"{name}_tail_key"
    if by and variable not in scores and is_by_name(by):
        groups = find_groups(by, scores[f"{name}_surprisal"], repr(name))
        return None if groups is None else xr.DataArray(groups.keys(), name=variable)
    return _require(scores, variable) if by else None


def group_keys(scores: xr.Dataset, name: str) -> xr.DataArray | None:
    """Return the text label of each observation's group, shaped like its surprisal."""
    if (keys := stored_keys(scores, name)) is None:
        return None
    surprisal = scores[f"{name}_surprisal"]
    spread = keys.variable.set_dims(dict(surprisal.sizes)).transpose(*surprisal.dims)
    return xr.DataArray(spread, surprisal.coords, name=keys.name)


def tail_fits(scores: xr.Dataset, name: str) -> pd.DataFrame:
    """Tabulate the fit of each group, or the one fit without ``by``. NaN where there is none.

    Above ``threshold``, p is ``share`` times the survival function of a GPD. For "robust" that
    is an average over many GPDs, and ``scale`` and ``shape`` are averaged likewise.
    """
    if not recorded_by(scores, name):
        attrs = scores[f"{name}_tail_prob"].attrs
        return pd.DataFrame({column: [attrs.get(column, np.nan)] for column in FIT_SUFFIXES})
    dim = f"{name}_tail_group"
    columns = {key: _column(scores, f"{name}_{end}", dim) for key, end in FIT_SUFFIXES.items()}
    return pd.DataFrame(columns, index=pd.Index(_column(scores, dim, dim), name="group"))


def reference_surprisals(scores: xr.Dataset, name: str) -> xr.DataArray | None:
    """Return the finite surprisals that the tail was taken from, if those were a reference's.

    The result has one dim. With ``by``, its coordinate ``group`` holds their text labels. The
    reference's ``tail_extras`` are coordinates too.
    """
    if not read_record(scores)["referenced"]:
        return None
    dim = f"{name}_reference_point"
    values = xr.DataArray(_column(scores, f"{name}_reference_surprisal", dim), dims=dim)
    for end in TAIL_EXTRAS:
        if f"reference_{end}" in recorded_extras(scores, name):
            values.coords[end] = (dim, _column(scores, f"{name}_reference_{end}", dim))
    if not recorded_by(scores, name):
        return values
    return values.assign_coords(group=(dim, _column(scores, f"{name}_reference_key", dim)))


def _require(scores: xr.Dataset, variable: str) -> xr.DataArray:
    if variable not in scores.variables:
        raise ValueError(
            f"The scores have lost the variable {variable!r}, which is needed here. Keep it "
            "when selecting variables."
        )
    return scores[variable]


def _column(scores: xr.Dataset, variable: str, dim: str) -> np.ndarray:
    column = _require(scores, variable)
    if extra := [each for each in column.dims if each != dim]:
        raise ValueError(
            f"{variable!r} has been spread along {listing(extra)}, as Dataset.where and concat "
            "do, so it no longer describes one tail. Narrow the scores with .sel or .isel."
        )
    return np.atleast_1d(column.values)
