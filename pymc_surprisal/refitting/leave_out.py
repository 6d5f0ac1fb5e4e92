"""Turn the user's ``leave_out`` into a mask for each variable. Nothing is matched by guess."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from pymc_surprisal.aliases import Column, Scores
from pymc_surprisal.messages import listing
from pymc_surprisal.model.bambi.row_labels import with_frame_index
from pymc_surprisal.refitting.responses import Masks, Response
from pymc_surprisal.results.schema import scored_names
from pymc_surprisal.utils.labels.align import Matcher

LeaveOut: TypeAlias = Scores | Column | pd.DataFrame | Mapping[str, Column | pd.DataFrame]


def masks_from(
    leave_out: LeaveOut,
    responses: Sequence[Response],
    others: Sequence[str],
    frame: pd.DataFrame | None = None,
) -> Masks:
    """Read ``leave_out``.

    ``others`` are the observed variables that ``var_names`` passed over, and ``frame`` has the
    fitted rows of a Bambi model, against whose index a Series is matched.
    """
    given = _by_variable(leave_out, responses, others)
    masks = {x.name: _mask(given[x.name], x, frame) for x in responses if x.name in given}
    _refuse_to_leave_nothing(masks, responses, has_others=bool(others))
    return masks


def _by_variable(
    leave_out: Any, responses: Sequence[Response], others: Sequence[str]
) -> Mapping[Any, Any]:
    names = [response.name for response in responses]
    if isinstance(leave_out, xr.DataTree):
        leave_out = leave_out.to_dataset()
    if not isinstance(leave_out, Mapping):
        if len(names) > 1:
            raise ValueError(
                f"leave_out is one array, but the model observes {listing(names)}. Pass a dict "
                "from a variable's name to its array, or choose the variable with `var_names`."
            )
        return {names[0]: leave_out}
    if isinstance(leave_out, xr.Dataset) and any(f"{x}_tail_prob" in leave_out for x in leave_out):
        leave_out = _flags(leave_out, responses, others)
    if unknown := [name for name in leave_out if name not in names]:
        raise ValueError(
            f"leave_out has {listing(unknown)}, which is not among the observed variables that "
            f"are chosen. Choose from {listing(names)}."
        )
    return leave_out


def _flags(
    scores: xr.Dataset, responses: Sequence[Response], others: Sequence[str]
) -> dict[str, xr.DataArray]:
    names = [name for name in scored_names(scores) if name not in others]
    if not names:
        raise ValueError(
            f"leave_out has only the scores of {listing(scored_names(scores))}, which var_names "
            "passes over. Choose a variable that was scored."
        )
    for response in responses:
        if response.name in names:
            _require_same_data(scores[response.name], response)
    # Dataset.where turns the flags into floats, with NaN for the masked ones.
    return {name: scores[f"{name}_anomaly"] == 1 for name in names}


def _require_same_data(scored: xr.DataArray, response: Response) -> None:
    """Refuse scores of other data, which may have the same labels, such as 0, 1, 2."""
    fitted = response.labels.observed.rename(response.name)
    if set(scored.dims) != set(fitted.dims):
        raise ValueError(
            f"The scores in leave_out have {response.name!r} along {listing(scored.dims)}, and "
            f"the model along {listing(fitted.dims)}. Pass scores of this model that were not "
            "joined by keys, or a boolean for each observation."
        )
    values = scored.to_numpy().ravel()[_places(scored, fitted)].astype(float)
    if not (np.isclose(values, fitted.to_numpy(), rtol=1e-6, atol=0) | np.isnan(values)).all():
        raise ValueError(
            f"The scores in leave_out are of other data than the model's {response.name!r}. Pass "
            "the scores of the fitted data."
        )


def _mask(given: Any, response: Response, frame: pd.DataFrame | None) -> np.ndarray:
    """Lay one variable's booleans out as ``response.present``."""
    like = with_frame_index(response.label(response.present).rename(response.name), frame)
    if isinstance(given, pd.DataFrame) and {x.name for x in given.axes} == set(like.dims):
        given = xr.DataArray(given)
    if isinstance(given, pd.Series) and like.ndim > 1 and set(given.index.names) == set(like.dims):
        given = given.to_xarray()
    values = _booleans(given, response.name).ravel()
    places = _places(given, like)
    n_unknown = np.count_nonzero(np.delete(values, places))
    # A row that Bambi's dropna has dropped is left out already.
    if n_unknown and not (frame is not None and isinstance(given, pd.Series)):
        raise ValueError(
            f"leave_out is True at {n_unknown:,} labels that {response.name!r} does not have. "
            "Give it the labels of the fitted observations."
        )
    return np.asarray(response.unlabel(like.copy(data=values[places])) & response.present)


def _booleans(given: Any, name: str) -> np.ndarray:
    values = np.asarray(given)
    is_boxed = values.dtype == object and all(isinstance(x, bool | np.bool_) for x in values.flat)
    if np.ma.is_masked(given) or not (values.dtype == bool or is_boxed):
        raise TypeError(
            f"leave_out takes scores, or True or False for each observation of {name!r}, with "
            f"none missing; not this {type(given).__name__} of dtype {values.dtype}. For "
            "positions or labels, build the mask with `np.isin`."
        )
    return values.astype(bool)


def _places(given: Any, like: xr.DataArray) -> np.ndarray:
    """Find each observation among the given values. Along a dim that they lack, one serves all."""
    if isinstance(given, xr.DataArray):
        _refuse_selection(given, like)
    elif np.size(given) == like.size == 1:
        return np.zeros(like.shape, dtype=int)
    matcher = Matcher(like, like.dims, [like.dims], "leave_out", "value", repr(like.name))
    return matcher.match(given)[1].set_dims(dict(like.sizes)).transpose(*like.dims).to_numpy()


def _refuse_selection(given: xr.DataArray, like: xr.DataArray) -> None:
    if picked := [dim for dim in like.dims if dim in given.coords and dim not in given.dims]:
        raise ValueError(
            f"leave_out was selected at one label of {listing(picked)}, and does not say what to "
            "do at the others. Give it every label."
        )


def _refuse_to_leave_nothing(masks: Masks, responses: Sequence[Response], has_others: bool) -> None:
    emptied = [x for x in responses if x.name in masks and (masks[x.name] == x.present).all()]
    is_all = len(emptied) == len(responses) and not has_others
    if names := [each.name for each in emptied if is_all or each.is_dependent]:
        raise ValueError(
            f"leave_out is True for every observation of {listing(names)}, which leaves nothing "
            "to fit. True marks the observations to leave out."
        )
