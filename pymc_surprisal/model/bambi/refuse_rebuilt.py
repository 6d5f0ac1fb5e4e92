"""Refuse a Bambi model that was made anew from other data, where its terms mean something else."""

import copy
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_surprisal.graph.dry_run import evaluate
from pymc_surprisal.messages import NewDataWarning, listing, warn
from pymc_surprisal.model.bambi import adapter as bambi
from pymc_surprisal.model.bambi.formula_terms import are_close

_REBUILT = "This Bambi model was made from other data than those in idata"
_WAY_OUT = "Pass the model that was fitted, and give new rows to `score` as `data=frame`."


def check_if_rebuilt(model: Any, groups: Mapping[str, xr.Dataset]) -> None:
    """Refuse the terms that have learned from other data than the posterior's."""
    if "posterior" not in groups or not _has_other_data(model, groups.get("observed_data")):
        return
    posterior, frame = groups["posterior"], bambi.columns_of(model)
    coded = [part for part in _parts(model) if _has_baseline(part)]
    changed = [part.name for part in _parts(model) if _learns(part, frame)]
    changed += [part.name for part in coded if len(part.levels) < 2]
    changed += [*_smooth_or_centred(model, posterior), *_with_other_levels(model, posterior)]
    if changed:
        raise ValueError(
            f"{_REBUILT}, so the knots, scale, centre or levels of "
            f"{listing(dict.fromkeys(changed))} are not those of the posterior. {_WAY_OUT}"
        )
    if coded:
        warn(
            f"{_REBUILT}. The scores hold only if the first level of "
            f"{listing(dict.fromkeys(part.name for part in coded))} is the same in both, which "
            f"idata does not record. {_WAY_OUT}",
            NewDataWarning,
        )


def _has_other_data(model: Any, stored: xr.Dataset | None) -> bool:
    rv = model.backend.model.observed_RVs[0]
    if stored is None or rv.name not in stored:
        return False
    return not are_close(evaluate(model.backend.model.rvs_to_values[rv]), stored[rv.name])


def _parts(model: Any) -> Iterator[Any]:
    """Yield the variables and calls of the formulas, but for the factors that make groups."""
    yield from bambi.response_of(model).term.components
    for predictor in bambi.predictors_of(model).values():
        for term in predictor.terms.values():
            yield from getattr(getattr(term.term, "expr", term.term), "components", ())


def _has_baseline(part: Any) -> bool:
    if part.kind != "categoric" or getattr(part, "reference", None) is not None:
        return False
    return part.is_response or not part.spans_intercept


def _learns(part: Any, frame: pd.DataFrame) -> bool:
    """Say whether a call gives a row another value when it sees only some of the rows."""
    if part.kind != "numeric" or not hasattr(part, "call"):
        return False
    verdicts = []
    for rows in (slice(1), slice(len(frame) // 2), slice(len(frame) // 2, None)):
        try:
            with np.errstate(all="ignore"):
                afresh = _untrained(part.call).eval(frame.iloc[rows], part.env)
        except ValueError:  # Some calls want more rows, or a level that these lack.
            continue
        verdicts.append(are_close(afresh, part.value[rows]))
    # A call that works only on all the rows depends on them.
    return not (verdicts and all(verdicts))


def _untrained(call: Any) -> Any:
    """Copy a formula's call without what its transforms have learned."""
    if not hasattr(call, "args"):
        return call
    fresh = copy.copy(call)
    fresh.stateful_transform, fresh.args = None, [_untrained(each) for each in call.args]
    fresh.kwargs = {name: _untrained(each) for name, each in getattr(call, "kwargs", {}).items()}
    return fresh


def _smooth_or_centred(model: Any, posterior: xr.Dataset) -> Iterator[str]:
    for part in model.backend.distributional_components.values():
        yield from part.component.hsgp_terms
        # The intercept that Bambi stores is free of the centring, and suits any rows.
        if part.design_matrix_without_intercept is not None and bambi.is_as_sampled(posterior):
            yield bambi.stored_name(part.component.intercept_term)


def _with_other_levels(model: Any, posterior: xr.Dataset) -> Iterator[str]:
    """Yield the terms whose levels differ from the posterior's, as then the baseline may."""
    for dim, labels in model.backend.model.coords.items():
        is_free = dim == bambi.OBSERVATION_DIM or dim.endswith("__factor_dim")
        if is_free or dim not in posterior.indexes:
            continue
        if set(map(str, labels)) != set(map(str, posterior.indexes[dim])):
            yield dim.removesuffix("_dim").removesuffix("_reduced").removesuffix("__expr")
