"""Undo what Bambi does to the posterior of its PyMC model. Bambi itself is never imported."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable


def is_bambi_model(model: Any) -> bool:
    """Say whether this is a ``bambi.Model``."""
    return any(kind.__module__.startswith("bambi.") for kind in type(model).__mro__)


def pymc_model_of(model: Any) -> Any:
    """Return the PyMC model behind a Bambi model."""
    if getattr(model, "backend", None) is None:
        raise ValueError("This Bambi model has not been built. Call its `fit` method first.")
    return model.backend.model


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


def as_sampled(model: Any, name: str, stored: Callable[[str], np.ndarray]) -> np.ndarray:
    """Return a parameter's draws as the PyMC model means them.

    That model centres the predictors, while the stored intercept is for the raw ones.
    """
    values = stored(name)
    for part in model.backend.distributional_components.values():
        design, terms = part.design_matrix_without_intercept, part.component
        if design is not None and _stored_name(terms.intercept_term) == name:
            slopes = [stored(_stored_name(term)) for term in terms.common_terms.values()]
            by_column = np.concatenate([slope.reshape(-1, *values.shape) for slope in slopes])
            return values + np.tensordot(design.mean(axis=0), by_column, axes=1)
    return values


def _stored_name(term: Any) -> str:
    return term.alias or term.name
