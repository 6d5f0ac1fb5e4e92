"""The search for the observations to leave out: trim to a core, let it grow, and check it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pymc as pm
from pymc.exceptions import SamplingError

from pymc_surprisal.compat import progress_bar
from pymc_surprisal.messages import AssumedUnavailable, listing
from pymc_surprisal.refitting.first_fit import Start
from pymc_surprisal.refitting.responses import Masks, Response
from pymc_surprisal.refitting.search.map_fits import OptimizedModes
from pymc_surprisal.refitting.search.readmit import checked, grown
from pymc_surprisal.refitting.search.short_posteriors import SampledPosteriors
from pymc_surprisal.refitting.search.strategy import Plan, plan_search, plan_without_modes
from pymc_surprisal.refitting.search.trim import best_mode, lowest
from pymc_surprisal.utils.parallel.workers import Workers, usable_cores

_TRIMS_WITHOUT_MODES = 3
_WAY_OUT = "Name the observations with `leave_out`"


@dataclass(frozen=True)
class Found:
    """The answer of a search."""

    masks: Masks
    excesses: Mapping[str, np.ndarray]
    """Each observation's surprisal less its entropy, given the kept ones, flat and without gaps."""
    weakness: str | None
    """Why the search had no random starts, if it had none."""


def find_outliers(
    model: pm.Model,
    responses: Sequence[Response],
    start: Start,
    rng: np.random.Generator,
    progressbar: bool,
    cores: int | None,
) -> Found:
    """Search, with a chain that begins at ``start``, and say why if that fails."""
    _require_enough(responses)
    workers = Workers(cores or usable_cores(), None, partial(progress_bar, progressbar))
    try:
        return _search(model, responses, start, rng, workers)
    except SamplingError as error:
        raise ValueError(
            "The search failed, as the model has no finite log-density or gradient where its "
            f"sampler starts. {_WAY_OUT}, or find the cause with `model.debug()`."
        ) from error
    except ValueError as error:
        causes = [x for x in (error, error.__cause__) if isinstance(x, AssumedUnavailable)]
        if not causes:
            raise
        raise ValueError(
            f"The search needs the model's own tail probabilities. {causes[0]} {_WAY_OUT}."
        ) from error


def _require_enough(responses: Sequence[Response]) -> None:
    if max(response.present.sum() for response in responses) < 4:
        raise ValueError(
            f"A search needs at least four observations of one variable, and "
            f"{listing(each.name for each in responses)} has too few scores. {_WAY_OUT}."
        )


def _search(
    model: pm.Model,
    responses: Sequence[Response],
    start: Start,
    rng: np.random.Generator,
    workers: Workers,
) -> Found:
    with workers.progress_bar("Trimming the data") as show:
        posteriors = SampledPosteriors(model, responses, start, workers.silent(), rng)
        plan = plan_search(model, responses, posteriors.spans, posteriors.chain.smooth)
        core, plan = _core(posteriors, plan, rng, show)
    with workers.progress_bar("Putting data back") as show:
        kept = checked(posteriors, grown(posteriors, core, show))
        excess = posteriors.mean_excesses(kept)
        show(1)
    excesses = {x.name: excess[span] for x, span in zip(responses, posteriors.spans, strict=True)}
    return Found(posteriors.masks(kept), excesses, plan.weakness)


def _core(
    posteriors: SampledPosteriors,
    plan: Plan,
    rng: np.random.Generator,
    show: Callable[[float], None],
) -> tuple[np.ndarray, Plan]:
    """Return the observations that fit best together, and the plan that found them."""
    if plan.uses_modes:
        modes = OptimizedModes(posteriors, plan.held)
        if mode := best_mode(modes, plan.strata, None if plan.weakness else rng, show):
            posteriors.chain.point = mode.position
            return lowest(mode.surprisals, plan.strata), plan
        why = "no fit to part of the data had a finite log-density"
        plan = plan_without_modes(posteriors.responses, posteriors.spans, why)
    core = posteriors.everything
    for done in range(1, _TRIMS_WITHOUT_MODES + 1):
        core = lowest(posteriors.excesses(core), plan.strata)
        show(done / _TRIMS_WITHOUT_MODES)
    return core, plan
