"""The finished log-density graph of one observed variable, and the programs made from it."""

import logging
from collections.abc import Mapping, Sequence
from copy import copy
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import explicit_graph_inputs, graph_inputs
from pytensor.tensor.random.type import RandomType

from pymc_surprisal.graph.dry_run import DryRun, run_dry
from pymc_surprisal.graph.run_node import InputsRefused
from pymc_surprisal.graph.tiles.program import (
    NotPointwise,
    Program,
    agrees_with_pytensor,
    untrusted,
)
from pymc_surprisal.model.likelihood import parameter_checks, stabilise
from pymc_surprisal.model.likelihood.pointwise import Pointwise

_log = logging.getLogger(__name__)


class LogpGraph:
    """Plans each variant of a log-density once, for use with any draws."""

    def __init__(
        self, pointwise: Pointwise, data: np.ndarray, compile_kwargs: Mapping[str, Any]
    ) -> None:
        self.pointwise, self.data, self.compile_kwargs = pointwise, data, compile_kwargs
        self.name = pointwise.value.name
        self.logp = stabilise.stabilised(pointwise.logp)
        if any(isinstance(root.type, RandomType) for root in graph_inputs([self.logp])):
            raise ValueError(
                f"The log-density of {self.name!r} is itself random, as with pm.Simulator or a "
                "random variable that is not part of the model, so it gives no surprisal. Leave "
                "it out with `var_names`."
            )
        inputs = explicit_graph_inputs(self.logp)
        self.parameters = [variable for variable in inputs if variable is not pointwise.value]
        self.requirements = parameter_checks.check_messages(self.logp)
        self._programs: dict[tuple[Any, ...], Program | None] = {}

    def narrowed(self, chosen: np.ndarray) -> "LogpGraph":
        """Keep only the chosen observations."""
        graph = copy(self)
        graph.pointwise, graph._programs = self.pointwise.narrowed(chosen), {}
        return graph

    def checked(self, draws: Mapping[Variable, np.ndarray], invalid: float = -np.inf) -> Variable:
        """Return the graph, giving ``invalid`` where an observation's parameters fail a check."""
        dry_run = self.dry_run(self.logp, draws, candidate=False)
        if (shape := dry_run.shapes[self.logp]) != self.pointwise.present.shape:
            raise ValueError(
                f"The log-density of {self.name!r} has shape {shape}, which does not give one "
                f"value to each observation of data with shape {self.data.shape}. Check that the "
                "parameters broadcast as intended, and that pm.set_data resized all the data."
            )
        return parameter_checks.with_pointwise_checks(
            self.logp, self.pointwise.value, dry_run, invalid
        )

    def program(
        self,
        draws: Mapping[Variable, np.ndarray],
        *,
        candidate: bool,
        mark_invalid: bool = False,
        effects: Sequence[tuple[Variable, np.ndarray]] = (),
    ) -> Program | None:
        """Return the program, or None if it is to take candidates or effects and cannot.

        If ``draws`` has the value too, each draw is judged on data of its own.
        """
        key = candidate, mark_invalid, tuple(x for x, _ in effects), self.pointwise.value in draws
        if key not in self._programs:
            logp = self.checked(draws, np.nan if mark_invalid else -np.inf)
            self._programs[key] = self._planned(logp, draws, candidate, effects)
        program = self._programs[key]
        return program and program.with_draws(draws)

    def _planned(
        self,
        logp: Variable,
        draws: Mapping[Variable, np.ndarray],
        candidate: bool,
        effects: Sequence[tuple[Variable, np.ndarray]],
    ) -> Program | None:
        """Plan a checked graph, and leave all of it to PyTensor if that gives other values."""
        value = self.pointwise.value
        dry_run, data = self.dry_run(logp, draws, candidate), (value, self.data)
        parameters = self.parameters + [value] * (value in draws)
        options = parameters, self.compile_kwargs, data if candidate else None, effects
        try:
            program = Program(logp, dry_run, *options)
            observations = np.flatnonzero(self.pointwise.present)
            if agrees_with_pytensor(program, logp, draws, data, observations):
                return program
            _log.warning(
                "The fast evaluation of %r disagrees with PyTensor, which is used instead. The "
                "scores are right but slower. Please report this model to pymc-surprisal.",
                self.name,
            )
            return Program(logp, untrusted(dry_run), *options, may_plan=False)
        except NotPointwise:
            return None

    def dry_run(
        self, logp: Variable, draws: Mapping[Variable, np.ndarray], candidate: bool
    ) -> DryRun:
        """Run a form of the graph at the first draw."""
        value = self.pointwise.value
        example = {parameter: values[..., 0] for parameter, values in draws.items()}
        varying = {*example, value} if candidate else set(example)
        try:
            return run_dry([logp], {**example, value: self.data}, varying)
        except InputsRefused as error:
            raise ValueError(
                f"The likelihood of {self.name!r} cannot be evaluated with these data and draws "
                f"({error}). For new data, give matching values to every container, "
                "the observed data included."
            ) from error
