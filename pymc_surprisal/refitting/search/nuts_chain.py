"""One Markov chain on a masked model, compiled once, that goes on while the mask changes.

It drives PyMC's step methods itself, since each ``pm.sample`` would compile them again.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.blocking import DictToArrayBijection
from pymc.exceptions import SamplingError
from pymc.initial_point import make_initial_point_fn
from pymc.sampling.mcmc import assign_step_methods
from pymc.step_methods import CompoundStep
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiagAdapt
from pytensor.graph.basic import Variable

from pymc_surprisal.graph.rewrite import as_plain
from pymc_surprisal.refitting.masked_model import attached

Point = dict[str, np.ndarray]
"""The values of the free variables, on the sampler's scale."""

# How many draws the last run's variances count for, when the next run tunes its own.
_PRIOR_WEIGHT = 10


class Chain:
    """A chain whose ``smooth`` variables, those with a gradient, are sampled by NUTS."""

    def __init__(self, model: pm.Model, start: Mapping[str, Any], rng: np.random.Generator) -> None:
        self._model, self._rng = model, rng
        self.point: Point = make_initial_point_fn(model=model, overrides=start)(rng.integers(2**30))
        self._first_point = self.point
        _, methods = assign_step_methods(model)
        self.smooth: list[Variable] = methods.pop(pm.NUTS, [])
        self._other_steps = [
            method(vars=variables, model=model, initial_point=self.point, rng=rng.spawn(1)[0])
            for method, variables in methods.items()
        ]
        self._variance = np.ones(sum(self.point[x.name].size for x in self.smooth))
        self.logp_and_gradient: Any = self._compiled_gradient() if self.smooth else None
        natural = model.replace_rvs_by_values([as_plain(rv) for rv in model.free_RVs])
        self._natural = self._compiled(natural, mode="FAST_COMPILE")
        self._step: CompoundStep | None = None

    def compile(self, graphs: Sequence[Variable], *more: Variable) -> Any:
        """Compile graphs of a ``ValueGraphs`` as a function of a ``Point`` and ``more``."""
        values = self._model.replace_rvs_by_values([attached(x, self._model, more) for x in graphs])
        return self._compiled(values, *more, random_seed=int(self._rng.integers(2**30)))

    def _compiled(self, graphs: Sequence[Variable], *more: Variable, **options: Any) -> Any:
        inputs = [*self._model.value_vars, *more]
        return self._model.compile_fn(graphs, inputs=inputs, on_unused_input="ignore", **options)

    def raveled(self, point: Point) -> np.ndarray:
        """Join the values of the ``smooth`` variables, as ``logp_and_gradient`` takes them."""
        return DictToArrayBijection.map({x.name: point[x.name] for x in self.smooth}).data

    def run(self, tune: int, draws: int) -> list[Point]:
        """Go on from ``point``, under the model's present mask. With no ``tune``, as last tuned."""
        try:
            points = self._run(tune, draws)
        except SamplingError:
            # An observation that has just been put back may be impossible there.
            self.point = self._first_point
            points = self._run(tune or draws, draws)
        if self.smooth:
            variance = np.var([self.raveled(point) for point in points], axis=0)
            self._variance = np.where(variance > 0, variance, self._variance)
        return points

    def on_natural_scale(self, points: Sequence[Point]) -> dict[str, np.ndarray]:
        """Return each free variable's draws, along the first axis."""
        draws = zip(*map(self._natural, points), strict=True)
        return {rv.name: np.array(x) for rv, x in zip(self._model.free_RVs, draws, strict=True)}

    def _compiled_gradient(self) -> Any:
        return self._model.logp_dlogp_function(
            self.smooth, ravel_inputs=True, initial_point=self.point
        )

    def _run(self, tune: int, draws: int) -> list[Point]:
        if tune or self._step is None:
            for other in self._other_steps:
                other.tune = True
            self._step = CompoundStep([*self._nuts(), *self._other_steps])
        step, points = self._step, []
        for count in range(tune + draws):
            if count == tune:
                step.stop_tuning()
            with np.errstate(all="ignore"):
                self.point, _ = step.step(self.point)
            points.append(self.point)
        return points[tune:]

    def _nuts(self) -> list[pm.NUTS]:
        if not self.smooth:
            return []
        centre, rngs = self.raveled(self.point), self._rng.spawn(2)
        mass = QuadPotentialDiagAdapt(
            len(centre), centre, self._variance, _PRIOR_WEIGHT, rng=rngs[0]
        )
        shared = {"model": self._model, "logp_dlogp_func": self.logp_and_gradient}
        return [
            pm.NUTS(self.smooth, potential=mass, initial_point=self.point, rng=rngs[1], **shared)
        ]
