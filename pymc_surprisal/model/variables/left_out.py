"""Record which observations a posterior was fitted without, and read that record.

It is the group ``left_out``. Users take a result apart, so the other groups carry a copy: the
posterior in its attrs, and the log-likelihood in a coordinate.
"""

import json
import zlib
from collections.abc import Iterable, Mapping

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from pymc_surprisal.messages import RefitWarning, warn
from pymc_surprisal.utils.labels.lookup import are_same, positions_of

Groups = Mapping[str, xr.Dataset]

_NOTE = "left_out"
_PREDICTIVE = "_left_out_log_density"
_FLATTENING = 2.0**-20


def imputed_name(name: str) -> str:
    """Name the draws of the values that were left out of a time series."""
    return f"{name}_imputed"


def left_any_out(groups: Groups) -> bool:
    """Say whether the posterior was fitted without some observations."""
    masks = groups.get("left_out", xr.Dataset()).values()
    return any(mask.any() for mask in masks) or _note_of(groups) is not None


def left_out_mask(groups: Groups, like: xr.DataArray) -> xr.DataArray | None:
    """Return the mask of the fitted data ``like``, in their layout, or None if there is none."""
    if "left_out" not in groups:
        return _noted_mask(groups, like)
    if (mask := groups["left_out"].get(like.name)) is None:
        return None
    if not (set(mask.dims) <= set(like.dims) and np.isin(mask, [0, 1]).all()):
        raise _mismatch(like)
    order = {dim: _positions(mask, like, dim) for dim in mask.dims}
    spread = mask.variable.isel(order).set_dims(dict(like.sizes)).transpose(*like.dims)
    return xr.DataArray(spread.values.astype(bool), like.coords, like.dims)


def _positions(mask: xr.DataArray, like: xr.DataArray, dim: object) -> np.ndarray | slice:
    has, wanted = mask.get_index(dim), like.get_index(dim)
    if are_same(wanted, has) or (len(has) == len(wanted) and dim not in mask.indexes):
        return slice(None)
    if (positions := positions_of(wanted, has)) is None:
        raise _mismatch(like)
    return positions


def _mismatch(like: xr.DataArray) -> ValueError:
    return ValueError(
        f"The group left_out does not hold a boolean for each observation of {like.name!r}, with "
        "its dims and labels. Pass the result of `refit` whole, with the model that it was given."
    )


def with_note(
    posterior: xr.Dataset, left_out: xr.Dataset, data: Iterable[xr.DataArray]
) -> xr.Dataset:
    """Note the flat positions that were left out of each variable's data, in the model's order.

    Each variable gets the note too, since ``az.extract`` may return just one of them.
    """
    entries = {}
    for values in data:
        mask = left_out_mask({"left_out": left_out}, values)
        positions = [] if mask is None else np.flatnonzero(mask).tolist()
        entries[values.name] = {"positions": positions, "data_crc32": _checksum(values)}
    if not any(entry["positions"] for entry in entries.values()):
        return posterior
    note = {_NOTE: json.dumps(entries)}
    noted = {name: draws.assign_attrs(note) for name, draws in posterior.items()}
    return posterior.assign(noted).assign_attrs(note)


def _note_of(groups: Groups) -> str | None:
    posterior = groups.get("posterior", xr.Dataset())
    attrs = [posterior.attrs, *(draws.attrs for draws in posterior.values())]
    return next((each[_NOTE] for each in attrs if _NOTE in each), None)


def _noted_mask(groups: Groups, like: xr.DataArray) -> xr.DataArray | None:
    """Read the posterior's note. Its positions hold only for the very data that were fitted."""
    if (note := _note_of(groups)) is None:
        return None
    mask = np.zeros(like.shape, dtype=bool)
    try:
        entry = json.loads(note).get(like.name, {"positions": [], "data_crc32": None})
        is_same = entry["data_crc32"] == _checksum(like)
        mask.flat[entry["positions"] if is_same else []] = True
    except (ValueError, TypeError, LookupError, AttributeError) as error:
        raise ValueError(
            f"The posterior's attr {_NOTE!r} is not as `refit` writes it. Pass the result of "
            "`refit` whole, or delete the attr if the posterior is not a refit."
        ) from error
    if entry["positions"] and not is_same:
        warn(
            f"These draws are of a refit that left out some of {like.name!r}, but the model has "
            "other data or another order, so all are scored as if they had been fitted. Pass the "
            "result of `refit` whole, with the model that it was given.",
            RefitWarning,
        )
    return xr.DataArray(mask, like.coords, like.dims) if is_same else None


def _checksum(data: xr.DataArray) -> int:
    return zlib.crc32(np.where(data.isnull(), np.nan, data).astype("<f8").tobytes())


def flattened(log_likelihood: xr.DataArray, mask: xr.DataArray) -> xr.DataArray:
    """Give every draw of a left-out observation its log predictive density, to six digits.

    ArviZ takes each stored term for a factor of the posterior, and divides it out by importance
    weights. A level term gets level weights, so ``az.loo`` does not leave it out a second time. The
    draws keep a millionth of their differences: ArviZ refuses equal weights, and
    ``with_left_out`` can undo the change.
    """
    terms = log_likelihood.astype(float)
    n_draws = terms.sizes["chain"] * terms.sizes["draw"]
    predictive = terms.reduce(logsumexp, ["chain", "draw"]) - np.log(n_draws)
    centre = predictive.variable.where(mask.variable & np.isfinite(predictive.variable))
    level = terms.where(centre.isnull(), (terms - centre) * _FLATTENING + centre)
    return level.assign_coords({f"{terms.name}{_PREDICTIVE}": (centre.dims, centre.values)})


def with_left_out(groups: Groups) -> dict[str, xr.Dataset]:
    """Undo ``flattened``, and recover the group ``left_out`` of a log-likelihood that is alone."""
    stored = groups.get("log_likelihood", xr.Dataset())
    coords = [name for name in stored.coords if str(name).endswith(_PREDICTIVE)]
    if not coords:
        return dict(groups)
    restored, masks = stored.drop_vars(coords), {}
    for name in (name for name in stored if f"{name}{_PREDICTIVE}" in coords):
        terms, centre = (
            restored[name],
            stored[f"{name}{_PREDICTIVE}"].drop_vars(coords, errors="ignore"),
        )
        restored[name] = terms.where(centre.isnull(), (terms - centre) / _FLATTENING + centre)
        masks[name] = centre.notnull()
    recovered = {} if "posterior" in groups else {"left_out": xr.Dataset(masks)}
    return {**recovered, **groups, "log_likelihood": restored}
