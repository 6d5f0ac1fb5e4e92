"""Have Bambi build its PyMC model for other rows, from copies of the fitted terms."""

import copy
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from scipy import sparse

from pymc_surprisal.messages import listing
from pymc_surprisal.model.bambi import adapter as bambi
from pymc_surprisal.model.bambi.formula_terms import NewRows
from pymc_surprisal.utils.labels.convert import as_pandas_frame, is_frame


def on_frame(model: Any, frame: Any) -> tuple[Any, pd.DataFrame]:
    """Return a PyMC model of new rows, and those rows: all but the ones that ``dropna`` drops.

    Its variables mean what they do in the fitted model. A group that the fit has not seen is a
    further label at the end of its effect's dim. A weighted response loses its weights.
    """
    fitted = bambi.columns_of(model)
    frame = _complete_rows(frame, list(fitted.columns), model.dropna)
    rows = NewRows(fitted, frame)
    response = _response(bambi.response_of(model), rows)
    parts = model.backend.distributional_components
    predictors = {name: _predictor(part, rows, model.backend.model) for name, part in parts.items()}
    rebuilt = altered(
        model,
        center_predictors=False,
        response_term=response,
        conditional_parameters=predictors,
        # The same two, by their names in Bambi 0.17.
        response_component=SimpleNamespace(term=response),
        distributional_components=predictors,
    )
    with pm.Model(model=None):  # Inside a user's `with` block, it would join that model.
        rebuilt.build()
    return rebuilt.backend.model, frame


def _complete_rows(frame: Any, columns: list[str], dropna: bool) -> pd.DataFrame:
    if not is_frame(frame):
        raise TypeError(
            "For a Bambi model, data must be a DataFrame of pandas or Polars, not a "
            f"{type(frame).__name__}."
        )
    frame = as_pandas_frame(frame)
    if absent := sorted(set(columns) - set(frame.columns)):
        raise ValueError(
            f"The new data lack the column {listing(absent)}. To be scored, they need the "
            "response and every predictor of the formula."
        )
    if not dropna and (gappy := sorted(name for name in columns if frame[name].isna().any())):
        raise ValueError(
            f"The new data have missing values in {listing(gappy)}. Drop those rows, as with "
            "`frame.dropna(subset=...)`, or make the Bambi model with `dropna=True`."
        )
    if (complete := frame.dropna(subset=columns)).empty:
        raise ValueError("The new data have no complete row, so there is nothing to score.")
    return complete


def altered(original: Any, **changes: Any) -> Any:
    """Return a shallow copy with other attributes, even where those are read-only properties."""
    twin, kind = copy.copy(original), type(original)
    twin.__class__ = type(kind.__name__, (kind,), dict.fromkeys(changes))
    vars(twin).update(changes)
    return twin


class _Rows(np.ndarray):
    """Bambi squeezes the response, which must not take the axis from a single row."""

    def squeeze(self, axis: Any = None) -> Any:
        return self.reshape(len(self), *(length for length in self.shape[1:] if length != 1))


def _response(response: Any, rows: NewRows) -> Any:
    data = altered(response, term=altered(response.term, data=rows.values(response.term))).data
    data = data[:, 0] if response.is_weighted else data
    return altered(response, data=data.view(_Rows) if len(data) == 1 else data, is_weighted=False)


def _predictor(part: Any, rows: NewRows, fitted_model: Any) -> Any:
    predictor, is_centred = part.component, part.design_matrix_without_intercept is not None
    offsets = {
        name: altered(term, data=rows.values(term.term))
        for name, term in predictor.offset_terms.items()
    }
    for name, term in predictor.hsgp_terms.items():
        offsets[name] = _Smooth(term, rows.values(term.term), fitted_model)
    common, grouped = predictor.common_terms.items(), predictor.group_specific_terms.items()
    return altered(
        predictor,
        common_terms={name: _common(term, rows, is_centred) for name, term in common},
        group_specific_terms={name: _grouped(term, rows) for name, term in grouped},
        offset_terms=offsets,
        hsgp_terms={},
    )


def _common(term: Any, rows: NewRows, is_centred: bool) -> Any:
    data = rows.values(term.term).reshape(rows.count, *term.data.shape[1:])
    return altered(term, data=data - term.data.mean(axis=0) if is_centred else data)


def _grouped(term: Any, rows: NewRows) -> Any:
    labels = rows.groups(term.term)
    groups = list(dict.fromkeys([*term.groups, *labels]))
    index = pd.Index(groups).get_indexer(pd.Index(labels))
    predictor = rows.values(term.term.expr).reshape(rows.count, *term.predictor.shape[1:])
    # The same again as one matrix, which Bambi uses under its option SPARSE_DOT.
    by_row = (predictor.reshape(rows.count, 1, -1), index, np.arange(rows.count + 1))
    shape = (rows.count, len(groups) * predictor[0].size)
    data = sparse.bsr_matrix(by_row, shape=shape).tocsr()
    return altered(term, groups=groups, group_index=index, predictor=predictor, data=data)


@dataclass(frozen=True)
class _Smooth:
    """An HSGP term in the role of an offset, as Bambi would centre its basis on the new rows."""

    term: Any
    values: np.ndarray
    fitted_model: Any

    @property
    def data(self) -> Variable:
        """Bambi asks for this inside its new model. The posterior has the weights themselves."""
        name = f"{bambi.stored_name(self.term)}_weights"
        dims = self.fitted_model.named_vars_to_dims[name]
        pm.modelcontext(None).add_coords({dim: self.fitted_model.coords[dim] for dim in dims})
        basis = self._basis()
        return pt.tensordot(basis, pm.Flat(name, dims=dims), axes=basis.ndim - 1)

    def _basis(self) -> np.ndarray:
        term = self.term
        unit = term.maximum_distance if term.scale_predictors else 1
        if term.by_levels is None:
            return term.hsgp.prior_linearized((self.values - term.mean) / unit)[0].eval()
        level = self.values[:, -1].astype(int)
        if (level < 0).any():
            raise ValueError(
                f"The new data have a level of `by` in {term.name!r} that the fit has not seen. "
                "Leave those rows out."
            )
        x = (self.values[:, :-1] - term.mean[level]) / unit
        bases = [term.hsgp[each].prior_linearized(x)[0].eval() for each in term.by_levels]
        return np.stack(bases, axis=-1) * np.eye(len(bases))[level, None]
