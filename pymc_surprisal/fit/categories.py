"""The labels of a categorical response, whose data are only codes."""

import json

from pymc.distributions import Categorical
from pytensor.graph.basic import Variable
from pytensor.tensor.elemwise import DimShuffle

from pymc_surprisal.fit import bambi
from pymc_surprisal.fit.cases import Case
from pymc_surprisal.fit.labels import is_numbering
from pymc_surprisal.symbolic.graphs import op_of


def category_attrs(case: Case, rv: Variable) -> dict[str, str]:
    """Return the attr ``categories``, if Bambi or the last dim of the probabilities names them."""
    if case.fit.bambi_model is not None:
        labels = bambi.categories_of(case.fit.bambi_model)
    else:
        labels = _labels_of_probabilities(case, rv) if isinstance(op_of(rv), Categorical) else None
    return {} if is_numbering(labels) else {"categories": json.dumps([*map(str, labels or ())])}


def _labels_of_probabilities(case: Case, rv: Variable) -> list[str] | None:
    p = rv.owner.inputs[-1]
    while isinstance(op_of(p), DimShuffle) and op_of(p).is_left_expand_dims:
        p = p.owner.inputs[0]
    labels = case.detacher.coords.get(case.detacher.dims(p)[-1])
    return None if labels is None else list(labels)
