"""``tail_prob``: tail probabilities for surprisals from any source."""

from collections.abc import Hashable, Mapping
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import xarray as xr

from pymc_surprisal.aliases import By, Column, Tail
from pymc_surprisal.messages import AssumedUnavailable, listing
from pymc_surprisal.stats.tails.auto import TailRequest
from pymc_surprisal.stats.tails.defaults import SETTINGS_ATTR, check_tail
from pymc_surprisal.stats.tails.estimate import Grouped, estimate
from pymc_surprisal.utils.labels.convert import as_labelled, as_variables, is_frame
from pymc_surprisal.utils.labels.groupby import by_parts, by_variable, find_groups, names_in


def tail_prob(
    surprisal: Column | pd.DataFrame | xr.Dataset,
    *,
    tail: Tail = "auto",
    tail_fraction: float | None = None,
    by: By = None,
    reference: Column | pd.DataFrame | xr.Dataset | None = None,
) -> Any:
    """Estimate, for each surprisal, the probability of one at least as large.

    Parameters
    ----------
    surprisal : array_like, Series, DataFrame, DataArray or Dataset
        Minus the log-density of each observation. Each column of a DataFrame and each variable
        of a Dataset has its own tail.
    tail : {"auto", "empirical", "gpd", "robust"}, default "auto"
        - ``"empirical"``: the share of the surprisals that are at least as large.
        - ``"gpd"``: a Generalized Pareto distribution fitted to the largest surprisals. All
          the others get ``tail_fraction`` itself.
        - ``"robust"``: a Generalized Pareto tail that outliers cannot fatten, averaged over
          the uncertainty of its fit. Below the threshold it is empirical.
        - ``"auto"``: ``"gpd"`` from 200 surprisals, unless fewer than 20 distinct ones lie
          above the threshold, and otherwise ``"empirical"``. It warns below 200. Where over 1% of
          the surprisals stand apart, which would mislead those two, it is ``"robust"``.

        ``"assumed"`` needs the model, so it belongs to :func:`score`.
    tail_fraction : float, optional
        The share of the surprisals that a tail is fitted to: by default 0.1 for ``"gpd"``,
        and for ``"robust"`` from 0.45 in small samples to 0.05 in large ones.
    by : str, array_like, list of these, or mapping, optional
        Gives each group its own tail. Names are dims, coordinates, index levels or columns. A
        DataArray of keys is matched by label, and an array or list by position. A Series is
        matched by label, or by position where either side's labels are just 0, 1, 2, ...; one
        that could be matched both ways is refused. A mapping gives each variable its own ``by``.
    reference : array_like, Series, DataFrame, DataArray or Dataset, optional
        Earlier surprisals to take the tail from, so that even one new value can be judged.

    Returns
    -------
    ndarray, Series, DataFrame, DataArray or Dataset
        Probabilities, of the kind and with the labels of ``surprisal``. NaN stays NaN and an
        infinite surprisal gets 0; neither affects the others. The attrs of a labelled result
        give the method used and, for a single fitted tail, its parameters.

    See Also
    --------
    score : Surprisals, tail probabilities and flags from a fitted model.

    References
    ----------
    Hyndman, R. J. and Frazier, D. T. (2026). Anomaly detection using surprisals. arXiv:2603.09318.

    Examples
    --------
    >>> import pymc_surprisal as ps
    >>> ps.tail_prob([1.0, 4.0, 2.0, 2.0], tail="empirical")
    array([1.  , 0.25, 0.75, 0.75])

    A new value against nine earlier ones:

    >>> ps.tail_prob([12.0], tail="empirical", reference=range(9))
    array([0.1])
    """
    check_tail(tail, tail_fraction)
    if tail == "assumed":
        raise ValueError(
            "tail='assumed' is the model's own probability, and tail_prob has no model. Use "
            "score(idata, model, tail='assumed'), or choose 'empirical', 'gpd' or 'robust'."
        )
    surprisal = _without_tree(surprisal, "surprisal")
    reference = _without_tree(reference, "reference")

    def judge(data: xr.DataArray, own_by: Any) -> xr.DataArray:
        subject = "the data" if data.name is None else repr(str(data.name))
        request = TailRequest(subject, _no_model, tail, tail_fraction)
        grouped = Grouped(data, find_groups(own_by, data, subject))
        result = estimate(grouped, request, _earlier(reference, data.name, own_by))
        return xr.DataArray(result.prob, data.coords, data.dims, data.name, result.attrs)

    if is_frame(reference):
        reference = as_variables(reference, "reference", names_in(by))
    if not (isinstance(surprisal, xr.Dataset) or is_frame(surprisal)):
        return _same_kind(judge(as_labelled(surprisal, "surprisal"), by), surprisal)
    variables = as_variables(surprisal, "surprisal", names_in(by))
    _check_reference(variables, reference)
    each_by = by_variable(by, variables)
    probs = {name: judge(data, each_by[name]) for name, data in variables.items()}
    return _same_table(probs, surprisal)


def _no_model() -> NoReturn:
    raise AssumedUnavailable("tail_prob has no model; score has.")


def _without_tree(data: Any, argument: str) -> Any:
    """Return surprisals as they are, or a DataTree group as a Dataset. Refuse whole scores."""
    if isinstance(data, xr.DataTree):
        data = data.to_dataset()
    if isinstance(data, xr.Dataset) and SETTINGS_ATTR in data.attrs:
        raise ValueError(
            f"{argument} is a scores Dataset, which holds more than surprisals. Select one "
            "variable, such as scores['y_surprisal'], or use rescore(scores, ...)."
        )
    return data


def _check_reference(surprisal: Mapping[Hashable, xr.DataArray], reference: Any) -> None:
    if len(surprisal) > 1 and reference is not None and not isinstance(reference, Mapping):
        raise TypeError(
            f"Each of {listing(surprisal)} has its own tail, so reference must be a Dataset or "
            "DataFrame with the same variables."
        )


def _earlier(reference: Any, name: Any, by: Any) -> Grouped | None:
    """Return the reference's surprisals for one variable, grouped as the new ones are."""
    if reference is None:
        return None
    if isinstance(reference, Mapping):
        if name not in reference:
            raise ValueError(
                f"The reference has no variable {name!r}, only {listing(reference)}. Pass the "
                "one to compare with, or give both the same name."
            )
        reference = reference[name]
    earlier = as_labelled(reference, "reference")
    if not np.isfinite(earlier.values).any():
        raise ValueError("The reference is empty or has no finite surprisals to take a tail from.")
    if not all(isinstance(part, str | xr.DataArray | pd.Series) for part in by_parts(by)):
        raise ValueError(
            "An unlabelled by cannot group both the surprisals and the reference. Attach the "
            "keys to each, as a coordinate or an index level, and pass its name."
        )
    return Grouped(earlier, find_groups(by, earlier, "the reference"))


def _same_kind(prob: xr.DataArray, given: Any) -> Any:
    """Return the probabilities in the kind of array that the surprisals came in."""
    if isinstance(given, xr.DataArray):
        return prob
    if isinstance(given, pd.Series):
        series = pd.Series(prob.values, index=given.index, name=given.name)
        series.attrs = prob.attrs
        return series
    if isinstance(given, np.ma.MaskedArray):
        return np.ma.MaskedArray(prob.values, mask=np.ma.getmaskarray(given).copy())
    return prob.values[()]


def _same_table(probs: Mapping[Hashable, xr.DataArray], given: Any) -> Any:
    if isinstance(given, xr.Dataset):
        return xr.Dataset({name: prob.variable for name, prob in probs.items()}, given.coords)
    columns = {name: prob.values for name, prob in probs.items()}
    if isinstance(given, pd.DataFrame):
        names = given.columns[[name in columns for name in given.columns]]
        return pd.DataFrame(columns, given.index).set_axis(names, axis=1)
    return type(given)(columns)
