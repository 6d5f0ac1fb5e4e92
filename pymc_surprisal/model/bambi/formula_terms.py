"""Evaluate the terms of a Bambi formula on new rows, with what they learned from the fitted."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_surprisal.messages import listing


class NewRows:
    """New rows for the terms of ``formulae``, the library that reads Bambi's formulas.

    They are evaluated below the fitted rows. A term that depends on its whole column gives itself
    away by changing those, and one that wants to see all its levels does.
    """

    def __init__(self, fitted: pd.DataFrame, new: pd.DataFrame) -> None:
        self._n_fitted, self.count = len(fitted), len(new)
        self._both = pd.concat([fitted, new[fitted.columns]], ignore_index=True)

    def values(self, term: Any) -> np.ndarray:
        """Return a term's columns of the design matrix, or a response's data."""
        if term.kind == "intercept":
            return np.ones(self.count)
        for part in term.components:
            if part.kind == "categoric":
                self._require_known_levels(part)
        try:
            values = self._evaluated(term)
        except (ValueError, TypeError, AssertionError) as error:  # Bambi checks by assertions.
            raise ValueError(
                f"The term {term.name!r} cannot be computed from the new data ({error}). Give its "
                "columns the same kinds of value as in the fitted frame."
            ) from error
        fitted, new = np.split(values, [self._n_fitted])
        if len(new) != self.count or not are_close(fitted, term.data):
            _refuse_whole_column(term)
        return new

    def groups(self, term: Any) -> list[str]:
        """Return each row's group in a group term, whether or not the fit has seen it."""
        by_part = []
        for part in term.factor.components:
            known = {level: str(level) for level in part.levels}  # So that 1.0 finds 1.
            by_part.append([known.get(value, str(value)) for value in self._levels(part)])
        labels = [":".join(each) for each in zip(*by_part, strict=True)]
        fitted = [term.groups[code] for code in term.factor.data.argmax(axis=1)]
        if len(labels) != len(self._both) or labels[: self._n_fitted] != fitted:
            _refuse_whole_column(term)
        return labels[self._n_fitted :]

    def _evaluated(self, term: Any) -> np.ndarray:
        first = term.components[0]
        if term.kind == "proportion":
            return first.call.eval(self._both, first.env).eval()
        if first.is_response and getattr(first, "reference", None) is not None:
            return (self._both[first.name] == first.reference).to_numpy(int)
        values = np.asarray(term.eval_new_data(self._both))
        return values if values.dtype.kind in "biuf" else values.astype(float)

    def _levels(self, part: Any) -> list[Any]:
        is_call = hasattr(part, "call")
        values = part.call.eval(self._both, part.env) if is_call else self._both[part.name]
        return list(values.data if hasattr(values, "contrast") else values)

    def _require_known_levels(self, part: Any) -> None:
        if part.is_response and getattr(part, "reference", None) is not None:
            return  # The response `y[level]` asks only whether y is that level.
        known = set(part.levels)
        if unseen := [level for level in dict.fromkeys(self._levels(part)) if level not in known]:
            raise ValueError(
                f"{part.name!r} has the level {listing(unseen, 5)} in the new data, but the fit "
                f"knows only {listing(part.levels, 5)}. Leave those rows out, or fit them too. "
                "Only a group term, such as `(1 | g)`, has a prior for a new level."
            )


def _refuse_whole_column(term: Any) -> None:
    raise ValueError(
        f"The term {term.name!r} depends on more than each row's own values, and does not "
        "remember the fitted ones, so it would mean something else for new data. Compute it as a "
        "column of both frames, or use a transform such as `center` or `scale`."
    )


def are_close(one: Any, other: Any) -> bool:
    """Say whether two evaluations of a term agree, but for rounding in single precision."""
    one, other = (np.asarray(each, dtype=float).ravel() for each in (one, other))
    if one.shape != other.shape:
        return False
    spread = np.std(other[np.isfinite(other)]) if np.isfinite(other).any() else 0
    return np.allclose(one, other, rtol=1e-6, atol=1e-6 * spread, equal_nan=True)
