"""What earlier scores hand on to new ones: their settings and their tail."""

from collections.abc import Iterable, Mapping
from typing import Any, NoReturn

import numpy as np
import xarray as xr

from pymc_surprisal.messages import NewDataWarning, listing, warn
from pymc_surprisal.results import schema
from pymc_surprisal.results.settings import Settings, describe_by, is_by_name
from pymc_surprisal.stats.over_draws.densities import DENSITIES
from pymc_surprisal.stats.tails.defaults import DEFAULT_FRACTIONS, TAIL_EXTRAS
from pymc_surprisal.stats.tails.estimate import Grouped
from pymc_surprisal.utils.labels.groupby import by_parts, find_groups
from pymc_surprisal.utils.labels.joint_groups import joint_parts
from pymc_surprisal.utils.validate import check_option


def inherit(reference: xr.Dataset, given: dict[str, Any]) -> dict[str, Any]:
    """Complete the keyword arguments that the user gave to ``score`` from a reference."""
    reference = schema.as_scores(reference, "reference")
    record = schema.read_record(reference)
    earlier = schema.read_settings(reference)
    if earlier.density is None:
        raise ValueError(
            "The reference comes from hampel, whose surprisals are not a model's. Pass the "
            "result of score on the data that the model was fitted to."
        )
    _check_conflicts(reference, earlier, given)
    return given | {
        "density": _for_new_observations(earlier.density),
        "joint": _given_or(given, "joint", list(earlier.joint) or None),
        "standardize": earlier.standardize,
        "tail": given.get("tail", earlier.tail),
        "tail_fraction": _given_or(given, "tail_fraction", earlier.tail_fraction),
        "by": _inherit_by(record["by"], given.get("by")),
        "alpha": given.get("alpha", earlier.alpha),
        "fdr": given.get("fdr", None if "alpha" in given else earlier.fdr),
        "ci_prob": _given_or(given, "ci_prob", earlier.ci_prob),
        **({} if earlier.side is None else {"side": given.get("side", earlier.side)}),
    }


def _given_or(given: Mapping[str, Any], key: str, inherited: Any) -> Any:
    return inherited if given.get(key) is None else given[key]


def _for_new_observations(density: Any) -> str:
    check_option("density", density, list(DENSITIES))
    return DENSITIES[density].out_of_sample


def _check_conflicts(reference: xr.Dataset, earlier: Settings, given: Mapping[str, Any]) -> None:
    agrees = {
        "density": lambda value: (
            _for_new_observations(value) == _for_new_observations(earlier.density)
        ),
        "joint": lambda value: _is_same_joint(value, earlier.joint),
        "standardize": lambda value: value == earlier.standardize,
        "tail_fraction": lambda value: {value} == _fractions_used(reference, earlier),
        "ci_prob": lambda value: earlier.ci_prob in (None, value),
    }
    for key, agree in agrees.items():
        if given.get(key) is not None and not agree(given[key]):
            _refuse(key, repr(given[key]), repr(getattr(earlier, key)))


def _is_same_joint(joint: Any, earlier: tuple[str, ...]) -> bool:
    """Compare ``joint`` with the reference's: names as they are, and arrays by their number."""
    parts = joint_parts(joint)
    are_names = all(isinstance(part, str) for part in parts)
    return set(parts) == set(earlier) if are_names else len(parts) == len(earlier)


def _fractions_used(reference: xr.Dataset, earlier: Settings) -> set[float]:
    if earlier.tail_fraction is not None:
        return {earlier.tail_fraction}
    names = schema.scored_names(reference)
    methods = {method for name in names for method in schema.tail_fits(reference, name)["tail"]}
    return {DEFAULT_FRACTIONS[method] for method in methods & DEFAULT_FRACTIONS.keys()}


def _refuse(key: str, new: str, old: str) -> NoReturn:
    raise ValueError(
        f"{key}={new} conflicts with the reference, which has {key}={old}. New scores take their "
        f"settings from it, but for alpha, fdr, tail and side. Leave {key} out, or make the "
        f"reference with the {key} you want."
    )


def _inherit_by(recorded: Any, by: Any) -> Any:
    if describe_by(by) is not None:
        return by
    if not is_by_name(recorded):
        raise ValueError(
            "The reference was grouped by an array of keys, which says nothing about new "
            "observations. Pass by= with the keys of the new ones."
        )
    return _Inherited(recorded) if isinstance(recorded, dict) else recorded


class _Inherited(dict):
    """A mapping ``by`` from a reference, which may list more variables than are now scored."""


def narrow_by(by: Any, names: Iterable[str]) -> Any:
    """Drop from an inherited mapping the variables that are not being scored."""
    return {name: by[name] for name in names if name in by} if isinstance(by, _Inherited) else by


def check_same_grouping(scores: xr.Dataset, name: str, by: Any) -> None:
    """Refuse a ``by`` whose groups cannot be those of the reference in ``scores``."""
    new, old = describe_by(by_parts(by)), schema.recorded_by(scores, name)
    if new == old or (new and old and not (is_by_name(new) and is_by_name(old))):
        return
    _refuse("by", _spell_by(new), _spell_by(old))


def _spell_by(described: list[str | None] | None) -> str:
    if described is None:
        return "None"
    return f"[{', '.join('<array>' if name is None else repr(name) for name in described)}]"


def warn_of_other_sizes(reference: xr.Dataset, name: str, observed: xr.DataArray | None) -> None:
    """Warn if joint surprisals, which grow with their size, differ in it from the reference's."""
    if observed is None or name not in reference or "group_size" in schema.extras(reference, name):
        return
    for dim, size in reference[name].sizes.items():
        is_joint = dim not in reference[f"{name}_surprisal"].dims
        if is_joint and observed.sizes.get(dim, size) != size:
            warn(
                f"Each score of {name!r} covers {observed.sizes[dim]:,} values along {dim!r}, but "
                f"each of the reference's covers {size:,}, so their surprisals are not "
                "comparable. Score stretches of the same length, or use tail='assumed'.",
                NewDataWarning,
            )


def check_covers(reference: xr.Dataset, name: str) -> None:
    """Refuse a reference that lacks a variable."""
    if name not in (names := schema.scored_names(reference)):
        raise ValueError(
            f"The reference has no scores for {name!r}, only for {listing(names)}. Choose those "
            "with var_names, or make a reference that has it."
        )


def check_has_sides(source: Grouped, name: str) -> None:
    """Refuse a reference that does not tell its two sides apart."""
    if "inner_residual" not in source.extras:
        raise ValueError(
            f"side needs a residual for each of the reference's scores of {name!r}, and it has "
            "none. Make the reference with residuals=True. Rows and groups have no side."
        )


def tail_source(reference: xr.Dataset, name: str) -> Grouped:
    """Return the finite surprisals behind a reference's tail: its own, or its own reference's."""
    check_covers(reference, name)
    source = schema.reference_surprisals(reference, name)
    if source is None:
        source = _own_surprisals(reference, name)
    if not source.size:
        raise ValueError(
            f"The reference has no finite surprisals of {name!r} to take a tail from. Make it "
            "from data in which that variable was observed."
        )
    by = "group" if "group" in source.coords else None
    extras = {end: source[end] for end in TAIL_EXTRAS if end in source.coords}
    return Grouped(source, find_groups(by, source, "the reference"), extras)


def _own_surprisals(scores: xr.Dataset, name: str) -> xr.DataArray:
    """Return the finite surprisals along one dim, with groups and tail extras as coordinates."""
    surprisal = scores[f"{name}_surprisal"]
    values = surprisal.values.ravel()
    finite = np.isfinite(values)
    keys = schema.group_keys(scores, name)
    coords = {} if keys is None else {"group": ("observation", keys.values.ravel()[finite])}
    own = Grouped(surprisal, extras=schema.tail_extras(scores, name) | _sides(scores, name))
    coords |= {end: ("observation", extra[finite]) for end, extra in own.flat_extras.items()}
    return xr.DataArray(values[finite], dims="observation", coords=coords)


def _sides(scores: xr.Dataset, name: str) -> dict[str, xr.DataArray]:
    """Return the inner residuals as an extra, if the scores still have one for each surprisal."""
    known, recorded = schema.extras(scores, name), schema.recorded_extras(scores, name)
    if any(end.startswith("residual") and end not in known for end in recorded):
        return {}
    inner = schema.inner_residuals(known)
    if inner is None or set(inner.dims) != set(scores[f"{name}_surprisal"].dims):
        return {}
    return {"inner_residual": inner}
