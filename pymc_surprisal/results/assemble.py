"""From the surprisals of each variable to the scores Dataset."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr

from pymc_surprisal.messages import AssumedUnavailable, listing
from pymc_surprisal.results import schema
from pymc_surprisal.results.flags import (
    find_cutoff,
    is_flagged,
    warn_if_too_heavy,
    warn_if_too_narrow,
)
from pymc_surprisal.results.one_sided import (
    check_is_ordered,
    checked_inner_residuals,
    one_sided_prob,
)
from pymc_surprisal.results.reference import (
    check_covers,
    check_has_sides,
    check_same_grouping,
    narrow_by,
    tail_source,
    warn_of_other_sizes,
)
from pymc_surprisal.results.settings import Settings
from pymc_surprisal.stats.tails.auto import TailRequest
from pymc_surprisal.stats.tails.defaults import SETTINGS_ATTR
from pymc_surprisal.stats.tails.estimate import Estimate, Grouped, estimate
from pymc_surprisal.utils.labels.groupby import Groups, by_parts, by_variable, find_groups


@dataclass(frozen=True)
class Scored:
    """What the earlier stages know about one observed variable."""

    observed: xr.DataArray | None
    surprisal: xr.DataArray
    pareto_k: xr.DataArray | None = None
    # The model's own probabilities: costly, so called only when needed. None without a model.
    assumed: Callable[[], xr.DataArray] | None = None
    # Results that only some calls produce, by suffix. Only those calls reserve their names.
    extras: Mapping[str, xr.DataArray] = field(default_factory=dict)
    # More of these, each left out if its name is taken: released programs may already use it.
    optional_extras: Mapping[str, xr.DataArray] = field(default_factory=dict)


@dataclass(frozen=True)
class Prepared:
    """One variable with its groups and reference looked up."""

    scored: Scored
    groups: Groups | None
    reference: Grouped | None
    known_assumed: xr.DataArray | None = None  # from an earlier call, to be kept even if unused

    @property
    def extra_suffixes(self) -> list[str]:
        inherited = self.reference.extras if self.reference else ()
        return [*self.scored.extras, *(f"reference_{end}" for end in inherited)]


def check_request(
    observed: Mapping[str, xr.DataArray], settings: Settings, reference: xr.Dataset | None = None
) -> None:
    """Refuse what can be refused before the model is evaluated."""
    _claim_names({name: [data] for name, data in observed.items()}, {})
    for name, by in by_variable(narrow_by(settings.by, observed), observed).items():
        data = observed[name]
        if not data.size:
            raise ValueError(f"There is nothing to score: {name!r} is empty.")
        if settings.side is not None:
            check_is_ordered(name, data)
        joined = {dim: 0 for dim in settings.joint if dim in data.dims}
        # Keys that match by position have to wait: the scores may have fewer dims than the data.
        with_dims = [part for part in by_parts(by) if isinstance(part, str | xr.DataArray)]
        find_groups(with_dims, data.isel(joined, drop=True), repr(name))
        if reference is not None:
            check_covers(reference, name)
            check_same_grouping(reference, name, by)
            if settings.side is not None:
                check_has_sides(tail_source(reference, name), name)


def assemble(
    variables: Mapping[str, Scored], settings: Settings, reference: xr.Dataset | None = None
) -> xr.Dataset:
    """Add tail probabilities and flags to surprisals, and lay them all out as scores."""
    by = narrow_by(settings.by, variables)
    settings = replace(settings, by=by, referenced=reference is not None)
    prepared = _prepare(variables, settings, reference)
    taken = _claim_names(
        {name: [each.observed, each.surprisal] for name, each in variables.items()},
        {name: each.extra_suffixes for name, each in prepared.items()},
    )
    prepared = {name: _with_optional_extras(name, each, taken) for name, each in prepared.items()}
    return build_scores(prepared, settings)


def build_scores(variables: Mapping[str, Prepared], settings: Settings) -> xr.Dataset:
    """Estimate each variable's tail, then flag all of them by one cut-off."""
    estimates = {name: _estimate(name, each, settings) for name, each in variables.items()}
    cutoff = find_cutoff(estimates, settings)
    parts = []
    for name, result in estimates.items():
        flags = is_flagged(result.prob, cutoff, settings)
        warn_if_too_narrow(name, result, flags, settings)
        warn_if_too_heavy(name, result, flags, settings)
        parts.append(_lay_out(name, variables[name], result, flags, settings))
    scores = xr.merge(parts, join="exact", compat="equals", combine_attrs="override")
    extras = {name: each.extra_suffixes for name, each in variables.items()}
    scores.attrs = {SETTINGS_ATTR: schema.write_record(settings, extras, cutoff)}
    return scores


def _claim_names(
    arrays: Mapping[str, Iterable[xr.DataArray | None]], extras: Mapping[str, Iterable[str]]
) -> set[Hashable]:
    """Return every name that the scores will use, and refuse any that two things need."""
    present = [array for several in arrays.values() for array in several if array is not None]
    labels = {label for array in present for label in (*array.dims, *array.coords)}
    taken = labels | set(arrays)
    for name in arrays:
        needed = schema.reserved_names(name) + [f"{name}_{end}" for end in extras.get(name, ())]
        clashes = [each for each in needed if each in taken]
        if name in labels:
            clashes.append(name)
        if clashes:
            raise ValueError(
                f"The scores of {name!r} need the name {listing(clashes)}, which clashes with "
                "another variable, dim or coordinate. Rename one of them, or score the "
                "variables separately with var_names."
            )
        taken.update(needed)
    return taken


def _with_optional_extras(name: str, variable: Prepared, taken: set[Hashable]) -> Prepared:
    """Add to a variable's extras the optional ones whose names are free."""
    scored = variable.scored
    free = {end: x for end, x in scored.optional_extras.items() if f"{name}_{end}" not in taken}
    return replace(variable, scored=replace(scored, extras={**scored.extras, **free}))


def _prepare(
    variables: Mapping[str, Scored], settings: Settings, reference: xr.Dataset | None
) -> dict[str, Prepared]:
    """Look up each variable's groups, and its surprisals in the reference."""
    prepared = {}
    for name, by in by_variable(settings.by, variables).items():
        source = None
        if reference is not None:
            source = tail_source(reference, name)
            check_same_grouping(reference, name, by)
            warn_of_other_sizes(reference, name, variables[name].observed)
        groups = find_groups(by, variables[name].surprisal, repr(name))
        prepared[name] = Prepared(variables[name], groups, source)
    return prepared


def _estimate(name: str, variable: Prepared, settings: Settings) -> Estimate:
    scored, extras = variable.scored, dict(variable.scored.extras)
    if settings.side is not None:
        check_is_ordered(name, scored.observed)
        extras["inner_residual"] = checked_inner_residuals(name, scored.surprisal, extras)
        if variable.reference is not None:
            check_has_sides(variable.reference, name)

    def assumed() -> xr.DataArray:
        if settings.obstacle_to_assumed:
            raise AssumedUnavailable(settings.obstacle_to_assumed)
        if settings.side is not None:
            return one_sided_prob(extras)
        if scored.assumed is None:
            raise AssumedUnavailable(
                f"There is no model to give tail='assumed' for {name!r}; pass it to score."
            )
        return scored.assumed()

    mixes_masses = bool(scored.surprisal.attrs.get("mixes_masses"))
    counts = are_counts(scored.observed, settings)
    request = TailRequest(
        subject=repr(name),
        assumed=assumed,
        tail=settings.tail,
        tail_fraction=settings.tail_fraction,
        for_fdr=settings.fdr is not None,
        ci_prob=settings.ci_prob,
        counts=None if mixes_masses and not counts else counts,
        # Groups are the way to keep the two kinds apart.
        mixes_masses=mixes_masses and variable.groups is None,
        side=settings.side,
        level=settings.level,
    )
    return estimate(Grouped(scored.surprisal, variable.groups, extras), request, variable.reference)


def are_counts(observed: xr.DataArray | None, settings: Settings) -> bool | None:
    """Say whether a model's surprisals are of whole numbers: None if the scores cannot tell."""
    if observed is None or settings.density is None or observed.dtype.kind not in "biuf":
        return None
    if observed.dtype.kind != "f":
        return True
    # A density at a whole number is about the mass of all that rounds to it, so it serves too.
    values = observed.values
    return not (np.floor(values) < values).any()


def _lay_out(
    name: str, variable: Prepared, result: Estimate, flags: np.ndarray, settings: Settings
) -> xr.Dataset:
    """Name all the results of one variable."""
    scored, dims = variable.scored, variable.scored.surprisal.dims
    attrs = result.attrs | ({} if result.assumed is None else result.assumed.attrs)
    parts: dict[str, xr.DataArray | xr.Variable | None] = {
        "surprisal": scored.surprisal,
        "tail_prob": xr.Variable(dims, result.prob, attrs),
        "anomaly": xr.Variable(dims, flags),
        "pareto_k": scored.pareto_k,
        **scored.extras,
    }
    if result.band is not None:
        parts["tail_prob_lower"] = xr.Variable(dims, result.band[0])
        parts["tail_prob_upper"] = xr.Variable(dims, result.band[1])
    parts["assumed_prob"] = _assumed_to_keep(variable, result, settings)
    if variable.groups is not None:
        parts |= _group_variables(f"{name}_tail_group", variable.groups, result)
    if variable.reference is not None:
        parts |= _reference_variables(f"{name}_reference_point", variable.reference)
    named = {name: scored.observed} | {f"{name}_{end}": part for end, part in parts.items()}
    # Copies, so that editing the scores cannot change the user's data.
    return xr.Dataset({key: part.copy() for key, part in named.items() if part is not None})


def _assumed_to_keep(
    variable: Prepared, result: Estimate, settings: Settings
) -> xr.DataArray | None:
    """Return the model's two-sided probabilities, where ``rescore`` would otherwise lack them."""
    if result.assumed is None:
        return variable.known_assumed
    if settings.side is None:
        # Where the tail probabilities are the model's own throughout, they need no second copy.
        is_all_assumed = all(fit.tail == "assumed" for fit in result.fits.values())
        return None if is_all_assumed else result.assumed
    if settings.density is None or variable.scored.assumed is None:
        return None
    try:
        return variable.scored.assumed()
    except AssumedUnavailable:
        return None


def _group_variables(dim: str, groups: Groups, result: Estimate) -> dict[str, xr.Variable]:
    variables = {
        "tail_key": groups.keys(),
        "tail_group": xr.Variable(dim, np.array(list(result.fits), dtype=str)),
    }
    for column, suffix in schema.FIT_SUFFIXES.items():
        variables[suffix] = xr.Variable(dim, [getattr(fit, column) for fit in result.fits.values()])
    return variables


def _reference_variables(dim: str, reference: Grouped) -> dict[str, xr.Variable]:
    variables = {"reference_surprisal": xr.Variable(dim, reference.surprisal.values)}
    if reference.groups is not None:
        variables["reference_key"] = xr.Variable(dim, reference.groups.keys().values)
    for end, extra in reference.extras.items():
        variables[f"reference_{end}"] = xr.Variable(dim, extra.values)
    return variables
