"""Check a few of a program's values against PyTensor, so that no fault of a rule goes unseen."""

from collections.abc import Mapping

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_surprisal.symbolic.nodes import agree
from pymc_surprisal.symbolic.survey import Survey, evaluate_strictly
from pymc_surprisal.tiles.program import Program

_MOST_POINTS = 32


def agrees_with_pytensor(
    program: Program,
    output: Variable,
    draws: Mapping[Variable, np.ndarray],
    data: tuple[Variable, np.ndarray],
    points: np.ndarray,
) -> bool:
    """Compare evenly spaced points in the last draw. The plan was made from the first."""
    points = points[np.linspace(0, len(points) - 1, min(len(points), _MOST_POINTS)).astype(int)]
    last = {parameter: values[..., -1] for parameter, values in draws.items()}
    ours = _last_draw(program.with_draws(draws), last, points)
    theirs = evaluate_strictly(output, dict([data]) | last)
    return agree(ours, np.ravel(theirs)[points], ancestors([output]))


def untrusted(survey: Survey) -> Survey:
    """Forget all that was computed while surveying, so that PyTensor computes it again."""
    roots = {variable: known for variable, known in survey.known.items() if variable.owner is None}
    return Survey(survey.nodes, survey.shapes, roots)


def _last_draw(
    program: Program, last: Mapping[Variable, np.ndarray], points: np.ndarray
) -> np.ndarray:
    draws = range(program.n_draws - 1, program.n_draws)
    tile = program.at_draws(draws, points, lambda: None)(points)
    if program.trial or program.effect:
        values = effects = None
        if program.trial:
            values = program.trial[1].ravel()[points]
        if program.effect:
            parameter, owned = program.effect
            effects = np.ravel(last[parameter])[owned.ravel()[points]]
        tile = tile(np.arange(len(points)), values, effects)
    return tile[:, 0]
