"""Make sense of the many things that users pass as ``idata`` and ``model``."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_surprisal import compat
from pymc_surprisal.model.bambi import adapter as bambi
from pymc_surprisal.model.bambi import rebuild, refuse_rebuilt
from pymc_surprisal.model.variables.extras_ops import gap_marker
from pymc_surprisal.model.variables.left_out import with_left_out


@dataclass(frozen=True)
class FittedModel:
    """A PyMC model, or None, and the groups that came with it."""

    groups: Mapping[str, xr.Dataset]
    model: Any
    bambi_model: Any = None

    @property
    def looks_variational(self) -> bool:
        """Whether PyMC made these draws, in one chain, but left no trace of a sampler."""
        posterior = self.groups.get("posterior", xr.Dataset())
        statistics = self.groups.get("sample_stats", xr.Dataset())
        has_sampler = bool(statistics.data_vars) or "sampling_time" in posterior.attrs
        is_pymc = posterior.attrs.get("inference_library") == "pymc"
        return is_pymc and posterior.sizes.get("chain") == 1 and not has_sampler


def read_fit(idata: Any, model: Any) -> FittedModel:
    """Find the model and the groups, or say what is wrong with the arguments."""
    if _is_model(idata):
        raise TypeError(
            "The first argument is a model. The posterior comes first: pass (idata, model)."
        )
    model = pm.Model.get_context(error_if_none=False) if model is None else _unwrapped(model)
    groups = with_left_out(_groups(idata))
    if model is None and "log_likelihood" not in groups:
        raise ValueError(
            "There is no model, and idata has no log_likelihood group to use instead. Pass the "
            "model as the second argument, or call this inside its `with` block."
        )
    if bambi.is_bambi_model(model):
        return _bambi_fit(groups, model)
    if model is not None and "posterior" in groups:
        bambi.refuse_inner_model(groups["posterior"].attrs)
    return FittedModel(groups if model is None else _with_gaps_as_nan(groups, model), model)


def _with_gaps_as_nan(groups: dict[str, xr.Dataset], model: Any) -> dict[str, xr.Dataset]:
    stored = groups.get("observed_data", xr.Dataset())
    markers = {rv.name: gap_marker(rv) for rv in model.observed_RVs if rv.name in stored}
    marked = {k: stored[k].where(stored[k] != v) for k, v in markers.items() if v is not None}
    return {**groups, "observed_data": stored.assign(marked)} if marked else groups


def _bambi_fit(groups: Mapping[str, xr.Dataset], model: Any) -> FittedModel:
    pymc_model = bambi.pymc_model_of(model)
    refuse_rebuilt.check_if_rebuilt(model, groups)
    if bambi.response_of(model).is_weighted:
        pymc_model, _ = rebuild.on_frame(model, bambi.frame_of(model))
    return FittedModel(groups, pymc_model, model)


def _unwrapped(model: Any) -> Any:
    """Return the model, also from an object that holds it, as pymc-marketing and CausalPy do."""
    if _is_model(model):
        return model
    if _is_model(held := getattr(model, "model", None)):
        return held
    raise TypeError(
        f"model must be a PyMC or Bambi model, not {type(model).__name__}, or else hold one as "
        "its `model` once it is fitted. Pass (idata, model), and all options by keyword."
    )


def _is_model(candidate: Any) -> bool:
    return isinstance(candidate, compat.MODEL_CLASS) or bambi.is_bambi_model(candidate)


def _groups(idata: Any) -> dict[str, xr.Dataset]:
    if idata is None:
        return {}
    if isinstance(idata, compat.GROUPED_DATA):
        return compat.groups_of(idata)
    if isinstance(idata, xr.DataArray) and idata.name:
        return {"posterior": idata.to_dataset()}
    if isinstance(idata, xr.Dataset):
        return {"posterior": idata}
    if isinstance(idata, Mapping):
        return {"posterior": xr.Dataset({name: _as_point(name, idata[name]) for name in idata})}
    raise TypeError(
        f"idata cannot be a {type(idata).__name__}. Pass the result of pm.sample or pm.find_MAP, "
        "`approximation.sample()` after pm.fit, or `pm.to_inference_data(trace)` for a MultiTrace."
    )


def _as_point(name: str, value: Any) -> xr.DataArray:
    if isinstance(value, xr.DataArray):
        return value
    return xr.DataArray(value, dims=[f"{name}_dim_{axis}" for axis in range(np.ndim(value))])
