"""Statistics of the rows, as in ``x - x.mean()``, which new data change for every row."""

from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import CAReduce

from pymc_surprisal.fit.detach import Detacher
from pymc_surprisal.messages import listing, warn
from pymc_surprisal.symbolic.graphs import depends_on, op_of
from pymc_surprisal.symbolic.survey import evaluate


def warn_of_row_statistics(changed: list[Variable], fitted: Detacher) -> None:
    """Only the user knows if one is meant for each batch, as a share is, or is a fixed scale."""
    if used := [x for x in changed if _has_row_statistic(fitted, x)]:
        warn(
            f"The model takes a mean, sum or extreme of {listing(used)} over its rows, and that is "
            "now taken over the new rows. If it centres or scales a predictor, the scores are "
            "wrong: compute it with NumPy, outside the model."
        )


def _has_row_statistic(fitted: Detacher, container: Variable) -> bool:
    model = fitted.model
    for rv in model.observed_RVs:
        for term in ancestors(rv.owner.inputs, model.basic_RVs):
            if _reduces_data(term, model.basic_RVs) and depends_on(term, container):
                rows, before, after = (
                    set(evaluate(fitted.value(x)).shape) for x in (rv, term.owner.inputs[0], term)
                )
                if (rows & before) - {1} and not (rows & after) - {1}:
                    return True
    return False


def _reduces_data(term: Variable, rvs: list[Variable]) -> bool:
    # Those that give a boolean are checks.
    is_reduction = isinstance(op_of(term), CAReduce) and term.dtype != "bool"
    return is_reduction and set(ancestors([term], rvs)).isdisjoint(rvs)
