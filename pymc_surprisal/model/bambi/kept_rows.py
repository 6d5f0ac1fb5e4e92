"""Copy a Bambi model, with the default priors and the centring that some of its rows would give.

Bambi scales a slope's prior by the spread of its predictor, and puts the intercept's prior at the
predictor's mean. So one wild predictor pins the slope to zero, even when its row is left out.
"""

from copy import copy, deepcopy
from types import SimpleNamespace
from typing import Any

import numpy as np
import pymc as pm

from pymc_surprisal.model.bambi import adapter as bambi
from pymc_surprisal.model.bambi.rebuild import altered


def scaled_to(model: Any, kept: np.ndarray) -> Any:
    """Return a built copy that still has all the rows. The user's own priors stay as they are."""
    twin = copy(model)
    held = "_components" if "_components" in vars(model) else "components"  # Bambi 0.17
    parts = {name: _copied(part) for name, part in getattr(model, held).items()}
    setattr(twin, held, parts)
    if model.auto_scale:
        _scale_priors(twin, parts[model.family.likelihood.parent], kept)
    _build_centred(twin, {name: parts[name] for name in bambi.predictors_of(model)}, kept)
    return twin


def _copied(part: Any) -> Any:
    """Copy a parameter or a term, with its own terms and priors, which Bambi changes in place."""
    twin = copy(part)
    if hasattr(part, "terms"):
        twin.terms = {name: _copied(term) for name, term in part.terms.items()}
    elif getattr(part, "prior", None) is not None:
        twin.prior = _copied_prior(part.prior)
    return twin


def _copied_prior(prior: Any) -> Any:
    return deepcopy(prior) if getattr(prior, "auto_scale", False) else prior


def _scale_priors(twin: Any, main: Any, kept: np.ndarray) -> None:
    """Run Bambi's scaler on the kept rows. The terms that it sees share their priors with ours."""
    whole, response = main.terms, bambi.response_of(twin)
    common = {k: altered(x, data=_rows(x.data, kept)) for k, x in main.common_terms.items()}
    grouped = main.group_specific_terms.items()
    main.terms = whole | common
    main.terms |= {k: altered(x, predictor=_rows(x.predictor, kept)) for k, x in grouped}
    if not response.categorical:  # The number of thresholds must not change.
        response = altered(response, data=_rows(response.data, kept))
    seen = altered(twin, response_term=response, response_component=SimpleNamespace(term=response))
    type(twin.scaler)(seen).scale()
    main.terms = whole


def _rows(values: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Return the kept rows, or all if a column would lose its spread, as a left-out level does."""
    varies, still_varies = (np.ptp(x.astype(float), axis=0) > 0 for x in (values, values[kept]))
    return values if np.any(varies & ~still_varies) else values[kept]


def _build_centred(twin: Any, predictors: dict[str, Any], kept: np.ndarray) -> None:
    """Centre the predictors on the kept rows, and have Bambi undo just that after sampling."""
    designs = {
        name: part.design_matrix_without_intercept[kept]
        for name, part in twin.backend.distributional_components.items()
        if part.design_matrix_without_intercept is not None
    }
    for part in (predictors[name] for name in designs):
        for name, term in part.common_terms.items():
            part.terms[name] = altered(term, data=term.data - term.data[kept].mean(axis=0))
    is_centred, twin.center_predictors = twin.center_predictors, False
    with pm.Model(model=None):  # Inside a user's `with` block, it would join that model.
        twin.build()
    twin.center_predictors = is_centred
    for name, design in designs.items():
        twin.backend.distributional_components[name].design_matrix_without_intercept = design
