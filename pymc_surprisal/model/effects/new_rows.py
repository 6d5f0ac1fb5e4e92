"""The draws that new data are scored with: the fitted ones where they apply, else the prior's."""

from collections.abc import Iterable
from math import prod

import numpy as np
import xarray as xr
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, explicit_graph_inputs
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.subtensor import Subtensor

from pymc_surprisal import compat
from pymc_surprisal.graph.dry_run import PRODUCTS
from pymc_surprisal.graph.element_dependencies import Layers, elements_behind
from pymc_surprisal.graph.forward_sample import sample
from pymc_surprisal.graph.rewrite import depends_on, op_of
from pymc_surprisal.messages import NewDataWarning, warn
from pymc_surprisal.model.effects.conditional_prior import distribution_of, independent_prior
from pymc_surprisal.model.effects.stale_draws import WAY_OUT, core_op_of, refuse_if_stale
from pymc_surprisal.model.inputs.consistency import holds_fitted_data
from pymc_surprisal.model.inputs.new_or_fitted import DataToScore
from pymc_surprisal.model.inputs.posterior import ParameterDraws
from pymc_surprisal.model.likelihood.logp_graph import LogpGraph
from pymc_surprisal.model.likelihood.pointwise import pointwise_density
from pymc_surprisal.model.variables.observed import observed_names, read_observed
from pymc_surprisal.utils.labels.lookup import as_index, is_numbering


class NewRowDraws(ParameterDraws):
    """The parameters of one observed variable, whose pointwise log-density is ``graph``."""

    def __init__(
        self, to_score: DataToScore, graph: LogpGraph, dims: tuple[str, ...], seed: int
    ) -> None:
        super().__init__(to_score)
        self._graph, self._seed = graph, seed
        # The last dims of multivariate rows are those of their columns.
        self._n_row_axes = len(graph.pointwise.axes) or graph.data.ndim
        self._dims = dims[: self._n_row_axes] if len(dims) == graph.data.ndim else dims
        self._renewed: dict[str, np.ndarray] = {}
        self.fresh: dict[str, np.ndarray] = {}
        """For each parameter that was read, the elements that are drawn from the prior."""
        self.require(graph.parameters, f"the likelihood of {graph.name!r}")
        self._elements = self._elements_in(graph, self)
        in_model = [x for x in graph.parameters if x.name in to_score.fit.model.named_vars]
        self._own = {x.name for x in in_model if self._is_one_for_each_row(x)}
        # The values that a refit left out of a time series keep their draws.
        self.fresh |= {x.name: np.zeros(1, bool) for x in graph.parameters if x not in in_model}

    def _stored(self, name: str) -> np.ndarray:
        if name not in self._renewed:
            values, fresh = self._still_valid(name)
            if fresh.any():
                values = np.where(fresh[..., None], self._from_prior(name, fresh), values)
            self._renewed[name], self.fresh[name] = values, fresh
        return self._renewed[name]

    def _still_valid(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        parameter, stored = self.describe(name), self.posterior.first_draw(name)
        if name in self._own:
            self._adopt_parents(name, stored.shape)
            everything = np.ones(parameter.shape, dtype=bool)
            if self._can_be_drawn_anew(name, everything):
                return np.zeros(1, parameter.dtype), everything
        refuse_if_stale(self.to_score, name, stored.shape)
        values, unseen = self.posterior.seen(parameter)
        self._check_rows(name, stored, bool(unseen.any()))
        return values, unseen

    def _adopt_parents(self, name: str, shape: tuple[int, ...]) -> None:
        """Count the parents of a row's effect as such too, if they have an element for each row."""
        if (rv := distribution_of(self.to_score, name)) is not None:
            names = (x.name for x in explicit_graph_inputs(rv) if x.name in self.posterior)
            self._own.update(x for x in names if self.posterior.first_draw(x).shape == shape)

    def _can_be_drawn_anew(self, name: str, fresh: np.ndarray) -> bool:
        """Say whether the ``fresh`` elements are independent of the others, given their parents."""
        rv = distribution_of(self.to_score, name)
        if rv is not None and _covers_whole_rows(rv, fresh):
            return True
        return independent_prior(name, self._example(name, self), self) is not None

    def _from_prior(self, name: str, fresh: np.ndarray) -> np.ndarray:
        """Draw a parameter from its prior, once for each draw of its parents."""
        rv = distribution_of(self.to_score, name)
        if rv is None or not self._can_be_drawn_anew(name, fresh):
            raise ValueError(
                f"{name!r} has no draws for the new labels, and its elements are not independent "
                f"under a proper prior, so they cannot be integrated out. {WAY_OUT}"
            )
        parents = self.draws(list(explicit_graph_inputs(rv)), f"the prior of {name!r}")
        seed = self._seed + list(self.to_score.fit.model.named_vars).index(name)
        return sample(rv, parents, len(self.posterior.chains()), seed)

    def _check_rows(self, name: str, stored: xr.DataArray, has_unseen: bool) -> None:
        """Refuse or warn if a latent series runs along rows that may not be the fitted ones."""
        layers, coords = self._elements.get(name, []), self.to_score.value_graphs.coords
        along = [dim for dim in self.describe(name).dims if dim in self._dims]
        named = [
            dim
            for dim in along
            if not (is_numbering(coords.get(dim)) or dim in self.to_score.unlabelled)
            and not is_numbering(stored.indexes.get(dim))
        ]
        moved = [dim for dim in named if not as_index(coords[dim]).equals(stored.indexes[dim])]
        if layers is None and (has_unseen or moved):
            raise ValueError(
                f"The labels of {name!r} have changed, and each observation depends on many of "
                f"its elements, so its draws do not carry over. {WAY_OUT}"
            )
        if (named != along or not along) and self._runs_along_rows(name, stored.size, bool(along)):
            warn(
                f"{name!r} has an element for each fitted row, and no labels show the new rows to "
                "be the same ones, so its draws are reused by position. That is right only for "
                f"new values of the same rows. {WAY_OUT}",
                NewDataWarning,
            )

    def _runs_along_rows(self, name: str, size: int, shares_a_dim: bool) -> bool:
        """Say whether a parameter has dependent elements, one for each fitted row."""
        shape = self._fitted_shape or self._graph.data.shape
        rows, dims = shape[: self._n_row_axes], self.describe(name).dims
        # Where all dims are named, an equal length is a coincidence.
        may_be_rows = None in dims or len(self._dims) < len(rows)
        has_size_of_rows = size in (*rows, prod(rows), prod(shape)) and may_be_rows
        if size < 2 or not (shares_a_dim or has_size_of_rows):
            return False
        is_tangled = self._elements.get(name, []) is None
        return is_tangled or independent_prior(name, self._example(name, self), self) is None

    def _is_one_for_each_row(self, x: Variable) -> bool:
        size = self.posterior.first_draw(x.name).size
        if size < 2 or not self._elements[x.name]:
            return False
        if not _is_indexed(self._graph, x):
            shape = self._graph.pointwise.present.shape
            follows_rows = prod(shape) > 1 or size != prod(self.describe(x.name).shape)
            return (
                follows_rows
                and _is_one_to_one(self._elements[x.name], shape)
                and self._had_one_each(size)
            )
        # An index may point to groups or to rows. Names of their own show groups, and otherwise
        # only the fitted data can tell.
        coords, dims = self.to_score.value_graphs.coords, self.describe(x.name).dims
        if self._dims and dims[0] not in self._dims and _are_names(coords.get(dims[0])):
            return False
        if self._fitted_shape is None or not self._had_one_each(size):
            return False
        if not (self.to_score.fitted and _can_recover(self.to_score.fitted)):
            return False
        graph, parameters = self._fitted_graph()
        layers = self._elements_in(graph, parameters)[x.name]
        return _is_one_to_one(layers, graph.pointwise.present.shape)

    def _had_one_each(self, size: int) -> bool:
        rows = self._fitted_shape
        return rows is None or size % prod(rows[: self._graph.pointwise.present.ndim]) == 0

    @property
    def _fitted_shape(self) -> tuple[int, ...] | None:
        name, fitted = self._graph.name, self.to_score.fitted
        if name in (stored := self.to_score.fit.groups.get("observed_data", xr.Dataset())):
            return stored[name].shape
        if fitted is None or not self.to_score.data.values:
            return None
        return read_observed(
            fitted.value_graphs, name, observed_names(fitted.fit.model)[name]
        ).data.shape

    def _fitted_graph(self) -> tuple[LogpGraph, ParameterDraws]:
        fitted, name = self.to_score.fitted, self._graph.name
        assert fitted is not None
        observed = read_observed(fitted.value_graphs, name, observed_names(fitted.fit.model)[name])
        return LogpGraph(pointwise_density(observed, ()), observed.filled, {}), ParameterDraws(
            fitted
        )

    def _elements_in(
        self, graph: LogpGraph, parameters: ParameterDraws
    ) -> dict[str, Layers | None]:
        examples = {x: self._example(x.name, parameters)[..., None] for x in graph.parameters}
        dry_run = graph.dry_run(graph.logp, examples, candidate=False)
        return {x.name: elements_behind(dry_run, graph.logp, x) for x in graph.parameters}

    def _example(self, name: str, parameters: ParameterDraws) -> np.ndarray:
        """Return plausible values of the right shape, from which to learn a graph's shapes."""
        first = self.posterior.first_draw(name).to_numpy()
        if name not in parameters.to_score.fit.model.named_vars:
            return first
        parameter = parameters.describe(name)
        return np.resize(first, parameter.shape).astype(parameter.dtype)


def _are_names(labels: Iterable[object] | None) -> bool:
    """Say whether labels are more than serial numbers, which each batch of rows may use again."""
    return labels is not None and not all(str(label).isdigit() for label in labels)


def _can_recover(fitted: DataToScore) -> bool:
    groups = fitted.fit.groups
    return "observed_data" not in groups or holds_fitted_data(fitted.value_graphs, groups)


def _covers_whole_rows(rv: Variable, fresh: np.ndarray) -> bool:
    """Say whether whole rows of a multivariate distribution are fresh. Those are independent."""
    if not (isinstance(op := op_of(rv), RandomVariable) and 0 < op.ndim_supp < rv.ndim):
        return False
    event = tuple(range(-op.ndim_supp, 0))
    return bool((fresh.all(axis=event) == fresh.any(axis=event)).all())


def _is_indexed(graph: LogpGraph, x: Variable) -> bool:
    """Say whether a parameter reaches the rows through an array of codes or a design matrix."""
    for term in ancestors([graph.logp]):
        op = core_op_of(term)
        is_lookup = isinstance(op, compat.INDEXING_OPS) and not isinstance(op, Subtensor)
        if is_lookup and depends_on(term.owner.inputs[0], x):
            return True
        if isinstance(op, PRODUCTS) and depends_on(term, x):
            return True
    return False


def _is_one_to_one(layers: Layers | None, shape: tuple[int, ...]) -> bool:
    """Say whether each row has elements of its own, and no others."""
    if not layers:
        return False
    elements = np.stack([np.broadcast_to(layer, shape) for layer in layers])
    used = elements[elements >= 0]
    return bool((elements >= 0).any(axis=0).all()) and len(np.unique(used)) == len(used)
