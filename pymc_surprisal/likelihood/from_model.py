"""The likelihood of one observed variable of a model, at the draws of a posterior."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import xarray as xr
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import explicit_graph_inputs

from pymc_surprisal.fit.labels import Labels
from pymc_surprisal.likelihood.density_graph import DensityGraph
from pymc_surprisal.likelihood.simulator import ModelSimulator
from pymc_surprisal.messages import listing, warn
from pymc_surprisal.symbolic.graphs import depends_on
from pymc_surprisal.symbolic.survey import evaluate
from pymc_surprisal.tiles.program import Program


@dataclass(frozen=True)
class ModelLikelihood:
    """See ``protocols.Likelihood``."""

    name: str
    graph: DensityGraph
    draws: Mapping[Variable, np.ndarray]
    chains: np.ndarray
    labels: Labels
    axes: Sequence[int]
    """The axes of the labelled data that the scores have."""

    @property
    def observed(self) -> xr.DataArray:
        return self.labels.observed

    @property
    def requirements(self) -> list[str]:
        return self.graph.requirements

    @property
    def n_draws(self) -> int:
        return len(self.chains) if self.draws else 1

    @cached_property
    def points(self) -> np.ndarray:
        points = np.flatnonzero(self.graph.pointwise.present)
        if self._is_univariate and self.graph.data.dtype.kind != "f":
            # Equal counts share work when they are in the same tile.
            return points[np.argsort(self.graph.data.ravel()[points], kind="stable")]
        return points

    def label(self, values: np.ndarray) -> xr.DataArray:
        full = np.full(self.graph.pointwise.present.size, np.nan)
        full[self.points] = values
        shape = [self.labels.data.shape[axis] for axis in self.axes]
        return self.labels.attach(full.reshape(shape), self.axes)

    def log_density(self, *, mark_invalid: bool = False) -> Program:
        program = self.graph.program(self.draws, trial=False, mark_invalid=mark_invalid)
        assert program is not None
        return program

    def trial_density(self) -> Program | None:
        can_vary = self._is_univariate and not self._has_estimated_atoms
        return self.graph.program(self.draws, trial=True) if can_vary else None

    def values(self) -> np.ndarray:
        return self.graph.data.ravel()[self.points]

    def supports(self) -> list[str]:
        are_whole = not np.any(self.values() % 1)
        return [each for each in self.graph.pointwise.supports if are_whole or each == "reals"]

    def atoms(self) -> np.ndarray:
        data = self.graph.data
        atoms = [np.empty(0), *map(evaluate, self.graph.pointwise.atoms)]
        columns = [np.broadcast_to(each, (*data.shape, each.shape[-1])) for each in atoms]
        return np.hstack([each.reshape(data.size, each.shape[-1]) for each in columns])[self.points]

    def mixes_masses_with_densities(self) -> bool:
        return self._has_estimated_atoms or bool(np.isfinite(self.atoms()).any())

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
                "mean may describe none of them. Use density='loo' or 'predictive', or one chain."
            )
        means = {
            x: values.mean(axis=-1, keepdims=True, dtype=float)
            if "float" in x.dtype
            else values[..., :1]
            for x, values in self.draws.items()
        }
        return replace(self, draws=means, chains=self.chains[:1])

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
