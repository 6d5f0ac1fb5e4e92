"""The likelihood of one observed variable of a model, at the draws of a posterior."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import explicit_graph_inputs

from pymc_surprisal.graph.dry_run import evaluate, run_dry
from pymc_surprisal.graph.rewrite import depends_on
from pymc_surprisal.graph.tiles.program import Program
from pymc_surprisal.messages import PosteriorWarning, listing, warn
from pymc_surprisal.model.likelihood.logp_graph import LogpGraph
from pymc_surprisal.model.likelihood.mvnormal_parameters import elliptical_rows_of
from pymc_surprisal.model.likelihood.simulator import ModelSimulator
from pymc_surprisal.model.likelihood.support import (
    atoms_of,
    category_order,
    mode_hints_of,
    uncensored,
)
from pymc_surprisal.model.variables.coords import Labels
from pymc_surprisal.protocols import EllipticalRows, Uncensored

_MOST_MODE_HINTS = 200


@dataclass(frozen=True)
class ModelLikelihood:
    """An observed variable with its log-density graph and draws. See ``protocols.Modelled``."""

    name: str
    graph: LogpGraph
    draws: Mapping[Variable, np.ndarray]
    chains: np.ndarray
    labels: Labels
    axes: Sequence[int]
    """The axes of the labelled data that the scores have."""
    value_axes: Sequence[int] = ()
    """The axis of the labelled data that each axis of the value is, if they are transposed."""

    @property
    def observed(self) -> xr.DataArray:
        return self.labels.observed

    @property
    def requirements(self) -> list[str]:
        return self.graph.requirements

    @property
    def noise(self) -> float:
        return 0

    @property
    def n_draws(self) -> int:
        return len(self.chains) if self.draws else 1

    @cached_property
    def observations(self) -> np.ndarray:
        observations = np.flatnonzero(self.graph.pointwise.present)
        if self._is_univariate and self.graph.data.dtype.kind != "f":
            # Equal counts share work when they are in the same tile.
            return observations[np.argsort(self.graph.data.ravel()[observations], kind="stable")]
        return observations

    def label(self, values: np.ndarray) -> xr.DataArray:
        full = np.full(self.graph.pointwise.present.size, np.nan)
        full[self.observations] = values
        shape = [self.labels.data.shape[axis] for axis in self.axes]
        return self.labels.attach(full.reshape(shape), self.axes)

    def label_numbers(self, values: np.ndarray) -> xr.DataArray:
        data, scored = self.graph.data, self.graph.pointwise.axes
        full = np.full((self.graph.pointwise.present.size, values.shape[-1]), np.nan)
        full[self.observations] = values
        order = [*scored, *(axis for axis in range(data.ndim) if axis not in scored)]
        full = full.reshape([data.shape[axis] for axis in order]).transpose(np.argsort(order))
        if self.value_axes:
            full = full.transpose(np.argsort(self.value_axes))
        shown = self.labels.data
        full = np.where(shown.isnull(), np.nan, full.reshape(shown.shape))
        return self.labels.attach(full, range(shown.ndim))

    def log_density(self, *, mark_invalid: bool = False) -> Program:
        program = self.graph.program(self.draws, candidate=False, mark_invalid=mark_invalid)
        assert program is not None
        return program

    def candidate_density(self) -> Program | None:
        can_vary = self._is_univariate and not self._has_estimated_atoms
        can_vary = can_vary and depends_on(self.graph.pointwise.logp, self.graph.pointwise.value)
        return self.graph.program(self.draws, candidate=True) if can_vary else None

    def values(self) -> np.ndarray:
        return self.graph.data.ravel()[self.observations]

    def supports(self) -> list[str]:
        are_whole = np.array_equal(self.values(), np.round(self.values()))
        return [each for each in self.graph.pointwise.supports if are_whole or each == "reals"]

    def atoms(self) -> np.ndarray:
        data = self.graph.data
        atoms = [np.empty(0), *map(evaluate, self.graph.pointwise.atoms)]
        return self._by_observation([np.broadcast_to(x, (*data.shape, x.shape[-1])) for x in atoms])

    def mixes_masses_with_densities(self) -> bool:
        atoms = self.graph.pointwise.atoms
        return self._has_estimated_atoms or any(np.isfinite(evaluate(x)).any() for x in atoms)

    def mode_hints(self) -> np.ndarray | None:
        pointwise, shape = self.graph.pointwise, self.graph.data.shape
        found = mode_hints_of(pointwise.replicate, pointwise.logp, pointwise.value)
        columns = []
        for each in self._at_first_draw([x for x in found if self._is_given(x)]):
            each = each.reshape(*each.shape, *[1] * (len(shape) - each.ndim))
            if all(has in (1, full) for has, full in zip(each.shape, shape, strict=False)):
                columns.append(np.broadcast_to(each, shape + each.shape[len(shape) :]))
        hints = self._by_observation(columns) if columns else None
        return None if hints is None or hints.shape[1] > _MOST_MODE_HINTS else hints

    def numbers(self) -> np.ndarray:
        """Return the flat positions in the data of each observation's numbers."""
        data, axes = self.graph.data, self.graph.pointwise.axes
        numbers = np.moveaxis(np.arange(data.size).reshape(data.shape), axes, range(len(axes)))
        return numbers.reshape(self.graph.pointwise.present.size, -1)[self.observations]

    def all_values(self) -> np.ndarray:
        return self.graph.data.ravel()

    def uncensored(self) -> Uncensored | None:
        pointwise, data = self.graph.pointwise, self.graph.data
        found = uncensored(pointwise.replicate)
        if found is None:
            return None
        base, *bounds = found
        dist = replace(pointwise, replicate=base, atoms=())
        if self._is_univariate:
            logp = pm.logp(base, pointwise.value, warn_rvs=False) + np.zeros(data.shape)
            dist = replace(dist, logp=logp, atoms=atoms_of(base) if pointwise.atoms else ())
        graph = LogpGraph(dist, data, self.graph.compile_kwargs)
        limits = np.stack([np.broadcast_to(x, data.shape) for x in self._at_first_draw(bounds)], -1)
        ranges = np.where(limits == data[..., None], [-np.inf, np.inf], data[..., None])
        return Uncensored(replace(self, graph=graph), ranges.reshape(-1, 2)[self.numbers()])

    def category_order(self) -> str | None:
        return category_order(self.graph.pointwise.replicate)

    def elliptical_rows(self) -> EllipticalRows | None:
        return elliptical_rows_of(self.graph, self.draws, self.observations)

    def simulator(self, seed: int) -> ModelSimulator:
        graph, logp = self.graph, self.graph.checked(self.draws)
        return ModelSimulator(
            graph.pointwise, logp, graph.data, self.draws, seed, graph.compile_kwargs
        )

    def thinned(self, most: int) -> Self:
        kept = np.unique(np.linspace(0, self.n_draws - 1, most).round().astype(int))
        draws = {parameter: values[..., kept] for parameter, values in self.draws.items()}
        return replace(self, draws=draws, chains=self.chains[kept])

    def at_mean(self) -> Self:
        logp = self.graph.pointwise.logp
        if discrete := [x for x in self.draws if "float" not in x.dtype and depends_on(logp, x)]:
            raise ValueError(
                f"The likelihood of {self.name!r} depends on the discrete {listing(discrete)}, "
                "whose posterior mean is not one of its values. Use density='loo', 'predictive' "
                "or 'mean_log', which average over the draws."
            )
        if split := [x for x, values in self.draws.items() if _disagree(values, self.chains)]:
            warn(
                f"The chains disagree about {listing(split)}, as under label switching, so their "
                "mean may describe none of them. Use density='loo' or 'predictive', or one chain.",
                PosteriorWarning,
            )
        means = {
            x: values.mean(axis=-1, keepdims=True, dtype=float)
            if "float" in x.dtype
            else values[..., :1]
            for x, values in self.draws.items()
        }
        return replace(self, draws=means, chains=self.chains[:1])

    def _is_given(self, variable: Variable) -> bool:
        known = [*self.draws, self.graph.pointwise.value]
        return all(x in known for x in explicit_graph_inputs(variable))

    def _at_first_draw(self, variables: Sequence[Variable]) -> list[np.ndarray]:
        inputs = {x: values[..., 0] for x, values in self.draws.items()}
        inputs[self.graph.pointwise.value] = self.graph.data
        known = run_dry(variables, inputs, ()).known
        return [np.asarray(known[variable], dtype=float) for variable in variables]

    def _by_observation(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        """Join arrays that have the axes of the data and then any others, by observation."""
        size = self.graph.data.size
        return np.hstack([x.reshape(size, x.size // size)[self.observations] for x in arrays])

    @property
    def _has_estimated_atoms(self) -> bool:
        return bool(list(explicit_graph_inputs(list(self.graph.pointwise.atoms))))

    @property
    def _is_univariate(self) -> bool:
        return self.graph.pointwise.present.size == self.graph.data.size


def _disagree(values: np.ndarray, chains: np.ndarray) -> bool:
    """Say whether the chains' means are about as far apart as the draws within a chain."""
    counts = np.bincount(chains)
    if np.count_nonzero(counts) < 2 or counts[counts > 0].min() < 4:
        return False
    by_chain = (values[..., chains == chain] for chain in np.flatnonzero(counts))
    means, variances = zip(*((x.mean(axis=-1), x.var(axis=-1)) for x in by_chain), strict=True)
    # An R-hat of about 1.2, with an allowance for the noise in the means of short chains.
    limit = (0.5 + 20 / counts[counts > 0].min()) * np.mean(variances, axis=0)
    rounding = (1e-6 * np.mean(means, axis=0)) ** 2
    return bool(np.any(np.var(means, axis=0, ddof=1) > limit + rounding))
