"""Recognise observations that are Normal or Student-t rows, and plan their parameters."""

from collections.abc import Mapping
from math import prod

import numpy as np
from pymc.distributions.multivariate import MvStudentTRV
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import explicit_graph_inputs
from pytensor.tensor.random.basic import MvNormalRV

from pymc_surprisal import compat
from pymc_surprisal.graph.dry_run import evaluate, run_dry
from pymc_surprisal.graph.rewrite import op_of
from pymc_surprisal.graph.tiles.program import Program
from pymc_surprisal.model.likelihood.logp_graph import LogpGraph
from pymc_surprisal.protocols import EllipticalRows, RowParameter


def elliptical_rows_of(
    graph: LogpGraph, draws: Mapping[Variable, np.ndarray], observations: np.ndarray
) -> EllipticalRows | None:
    """Return the rows at these points with their parameters, or None for any other likelihood."""
    rv, batch, sources = graph.pointwise.replicate, graph.data.shape[:-1], observations
    if not batch or graph.pointwise.axes != tuple(range(len(batch))):
        return None
    if (places := _places_in_list(rv, batch)) is not None:
        rv, batch, sources = (
            rv.owner.inputs[0],
            (int(places.max()) + 1,),
            places.ravel()[observations],
        )
    if not isinstance(op := op_of(rv), MvNormalRV | MvStudentTRV):
        return None
    *nu, mean, scale = op.dist_params(rv.owner)
    if any(x not in draws for x in explicit_graph_inputs([*nu, mean, scale])):
        return None
    rows = graph.data.reshape(-1, graph.data.shape[-1])[observations]
    parameters = []
    for variable, ndim in zip((mean, scale, *nu), (1, 2, 0), strict=False):
        program, shape = _planned(variable, graph, draws)
        own, core = shape[: len(shape) - ndim], shape[len(shape) - ndim :]
        starts = np.broadcast_to(prod(core) * np.arange(prod(own)).reshape(own), batch)
        parameters.append(RowParameter(program, core, starts.ravel()[sources]))
    return EllipticalRows(rows, *parameters)


def _places_in_list(rv: Variable, batch: tuple[int, ...]) -> np.ndarray | None:
    """Return each row's place in the flat list of observed rows, if some rows are missing."""
    if not isinstance(op_of(rv), compat.INDEXING_OPS) or len(rv.owner.inputs) != 2:
        return None
    listed, index = rv.owner.inputs
    is_spread = listed.ndim == 2 and getattr(index.type, "shape", None) == batch
    return evaluate(index) if is_spread and not list(explicit_graph_inputs(index)) else None


def _planned(
    variable: Variable, graph: LogpGraph, draws: Mapping[Variable, np.ndarray]
) -> tuple[Program, tuple[int, ...]]:
    example = {x: draws[x][..., 0] for x in explicit_graph_inputs(variable)}
    variable = variable.astype("float64").copy()  # A program's output is never one of its inputs.
    dry_run = run_dry([variable], example, set(example))
    program = Program(variable, dry_run, list(example), graph.compile_kwargs)
    return program.with_draws(draws), dry_run.shapes[variable]
