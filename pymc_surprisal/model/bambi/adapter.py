"""Read a Bambi model, and undo what it does to the posterior. Bambi itself is never imported."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pytensor.graph.basic import Variable

OBSERVATION_DIM = "__obs__"


def is_bambi_model(model: Any) -> bool:
    """Say whether this is a ``bambi.Model``."""
    return any(kind.__module__.startswith("bambi.") for kind in type(model).__mro__)


def pymc_model_of(model: Any) -> Any:
    """Return the PyMC model behind a Bambi model."""
    if getattr(model, "backend", None) is None:
        raise ValueError("This Bambi model has not been built. Call its `fit` method first.")
    return model.backend.model


def response_of(model: Any) -> Any:
    """Return Bambi's term for the response."""
    return getattr(model, "response_term", None) or model.response_component.term


def predictors_of(model: Any) -> dict[str, Any]:
    """Return the linear predictor of each parameter that has a formula, the main one first."""
    return {name: part.component for name, part in model.backend.distributional_components.items()}


def columns_of(model: Any) -> pd.DataFrame:
    """Return the columns that the formulas use, as they were when the model was made."""
    main, *others = (predictor.design.data for predictor in predictors_of(model).values())
    if any(len(other.columns) and not other.index.equals(main.index) for other in others):
        raise ValueError(
            "dropna has dropped different rows for the formulas of this Bambi model, so their "
            "terms do not line up. Drop the incomplete rows yourself, and fit again."
        )
    return main.assign(**{name: other[name].array for other in others for name in other})


def frame_of(model: Any) -> pd.DataFrame:
    """Return the rows that were fitted, in the order of ``OBSERVATION_DIM``, with their index."""
    used = columns_of(model)
    # Bambi holds on to the user's own frame, which may have been changed since.
    if used.columns.isin(model.data.columns).all():
        rows = model.data.dropna(subset=list(used.columns))
        if rows[used.columns].equals(used):
            return rows
    return used


def categories_of(model: Any) -> list[str] | None:
    """Return the label of each code, if the response is categorical, ordinal or binary."""
    response = response_of(model)
    if not response.categorical or response.data.ndim != 1:
        return None
    if response.success is None:
        return [str(level) for level in response.levels]
    success = str(response.success)
    others = [str(level) for level in response.term.components[0].levels if str(level) != success]
    return [others[0] if len(others) == 1 else f"not {success}", success]


def refuse_inner_model(posterior_attrs: Mapping[Any, Any]) -> None:
    """Refuse to pair a posterior that Bambi has stored with a plain PyMC model."""
    if posterior_attrs.get("modeling_interface") == "bambi":
        raise ValueError(
            "This posterior comes from Bambi, which stores other values than its PyMC model "
            "takes, such as an intercept for uncentred predictors. Pass the Bambi model itself."
        )


def stored_effects(pymc_model: Any) -> list[Variable]:
    """Return the group effects, which Bambi keeps in place of the offsets that were sampled."""
    return [v for v in pymc_model.deterministics if f"{v.name}_offset" in pymc_model.named_vars]


def is_as_sampled(posterior: xr.Dataset) -> bool:
    """Say whether draws come straight from the PyMC model, as those of a variational fit do."""
    has_transformed = any(str(name).endswith("__") for name in posterior.data_vars)
    is_from_pymc = "inference_library" in posterior.attrs or has_transformed
    return is_from_pymc and posterior.attrs.get("modeling_interface") != "bambi"


def as_sampled(model: Any, name: str, stored: Callable[[str], np.ndarray]) -> np.ndarray:
    """Return a parameter's draws as the PyMC model means them.

    That model centres the predictors, while the stored intercept is for the raw ones.
    """
    values = stored(name)
    for part in model.backend.distributional_components.values():
        design, terms = part.design_matrix_without_intercept, part.component
        if design is not None and stored_name(terms.intercept_term) == name:
            slopes = [stored(stored_name(term)) for term in terms.common_terms.values()]
            by_column = np.concatenate([slope.reshape(-1, *values.shape) for slope in slopes])
            return values + np.tensordot(design.mean(axis=0), by_column, axes=1)
    return values


def stored_name(term: Any) -> str:
    """Return the name under which the posterior holds a term."""
    return term.alias or term.name
