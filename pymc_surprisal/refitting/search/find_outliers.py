"""The search for the observations to leave out: trim to a core, then let it grow."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from pymc.exceptions import SamplingError

from pymc_surprisal.compat import progress_bar
from pymc_surprisal.messages import AssumedUnavailable, RefitWarning, listing, warn
from pymc_surprisal.model.bambi import adapter as bambi
from pymc_surprisal.model.inputs.posterior import Posterior
from pymc_surprisal.model.inputs.read_idata import FittedModel
from pymc_surprisal.model.variables.value_graph import ValueGraphs
from pymc_surprisal.refitting.responses import Masks, Response
from pymc_surprisal.refitting.search.map_fits import OptimizedModes
from pymc_surprisal.refitting.search.readmit import grown
from pymc_surprisal.refitting.search.short_posteriors import SampledPosteriors
from pymc_surprisal.refitting.search.strategy import Plan, plan_search, plan_without_modes
from pymc_surprisal.refitting.search.trim import best_mode, lowest
from pymc_surprisal.utils.parallel.workers import Workers, usable_cores

_TRIMS_WITHOUT_MODES = 3
_WAY_OUT = "Name the observations with `leave_out`"


def find_suspects(
    fit: FittedModel,
    responses: Sequence[Response],
    rng: np.random.Generator,
    progressbar: bool,
    cores: int | None,
) -> Masks:
    """Search, and say why if that fails or is weaker than usual."""
    _require_enough(responses)
    workers = Workers(cores or usable_cores(), None, partial(progress_bar, progressbar))
    try:
        masks, plan = _search(fit, responses, rng, workers)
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
    if plan.weakness:
        warn(
            f"The search was weaker than usual: {plan.weakness}. It started only from the fit to "
            "all the data, so a cluster that holds that fit in place may have been missed. If you "
            "suspect one, name it with `leave_out`.",
            RefitWarning,
        )
    return masks


def _require_enough(responses: Sequence[Response]) -> None:
    if max(response.present.sum() for response in responses) < 4:
        raise ValueError(
            f"A search needs at least four observations of one variable, and "
            f"{listing(each.name for each in responses)} has too few scores. {_WAY_OUT}."
        )


def _search(
    fit: FittedModel, responses: Sequence[Response], rng: np.random.Generator, workers: Workers
) -> tuple[Masks, Plan]:
    with workers.progress_bar("Trimming the data") as show:
        posteriors = SampledPosteriors(fit.model, responses, _last_draw(fit), workers.silent(), rng)
        plan = plan_search(fit.model, responses, posteriors.spans, posteriors.chain.smooth)
        core, plan = _core(posteriors, plan, rng, show)
    with workers.progress_bar("Putting data back") as show:
        kept = grown(posteriors, core, show)
        show(1)
    return posteriors.masks(kept), plan


def _core(
    posteriors: SampledPosteriors,
    plan: Plan,
    rng: np.random.Generator,
    show: Callable[[float], None],
) -> tuple[np.ndarray, Plan]:
    if plan.uses_modes:
        modes = OptimizedModes(posteriors, plan.held)
        if mode := best_mode(modes, plan.strata, None if plan.weakness else rng, show):
            posteriors.chain.point = mode.position
            return lowest(mode.surprisals, plan.strata), plan
        why = "no fit to part of the data had a finite log-density"
        plan = plan_without_modes(posteriors.responses, posteriors.spans, why)
    core = posteriors.everything
    for done in range(1, _TRIMS_WITHOUT_MODES + 1):
        core = lowest(posteriors.surprisals(core), plan.strata)
        show(done / _TRIMS_WITHOUT_MODES)
    return core, plan


def _last_draw(fit: FittedModel) -> dict[str, np.ndarray]:
    """Start where the user's sampler has been, unless that was without some of the data."""
    if "posterior" not in fit.groups or "left_out" in fit.groups:
        return {}
    posterior, value_graphs = (
        Posterior(fit.groups["posterior"], fit.model.coords),
        ValueGraphs(fit.model),
    )

    def stored(name: str) -> np.ndarray:
        return posterior.draws(value_graphs.parameter(fit.model.named_vars[name]))

    is_as_sampled = fit.bambi_model is None or bambi.is_as_sampled(fit.groups["posterior"])
    read = stored if is_as_sampled else partial(bambi.as_sampled, fit.bambi_model, stored=stored)
    return {rv.name: read(rv.name)[..., -1] for rv in fit.model.free_RVs if rv.name in posterior}
