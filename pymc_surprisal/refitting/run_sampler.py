"""Run the sampler on a masked model, and check that its chains have converged."""

import os
import signal
import threading
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from copy import copy
from importlib.util import find_spec
from itertools import cycle, islice
from typing import Any

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr
from pymc.exceptions import SamplingError

from pymc_surprisal.messages import RefitWarning, listing, warn
from pymc_surprisal.model.inputs.read_idata import FittedModel
from pymc_surprisal.refitting.first_fit import Start

_REFUSED = {
    "step": "a step method holds the likelihood of all the data. Give the options of the "
    "automatic ones, such as `target_accept`",
    "model": "the model is refit's second argument",
    "trace": "the result has to be held in memory. Save it afterwards",
}


def check_sample_kwargs(sample_kwargs: Any) -> dict[str, Any]:
    """Refuse the options under which the sampler would not give a posterior of the kept data."""
    if not isinstance(sample_kwargs, Mapping | None):
        raise TypeError(f"sample_kwargs takes a dict, not {type(sample_kwargs).__name__}.")
    options = dict(sample_kwargs or {})
    for name, reason in _REFUSED.items():
        if options.pop(name, None) is not None:
            raise ValueError(f"sample_kwargs cannot have `{name}`: {reason}.")
    if not options.get("return_inferencedata", True) or options.get("inference_method") == "vi":
        raise ValueError(
            "refit returns draws with their groups, so sample_kwargs cannot have "
            "return_inferencedata=False or inference_method='vi'. Leave the option out."
        )
    return options


def sample_masked(
    fit: FittedModel, masked: pm.Model, starts: Sequence[Start], options: Mapping[str, Any]
) -> Any:
    """Sample the masked model, from ``starts`` unless the user chose how the chains begin."""
    with _stopping_at_ctrl_c():
        if starting := _starting_options(masked, starts, options):
            # A stored draw may have rounded onto a bound, where no chain can begin.
            with suppress(SamplingError):
                return _run(fit, masked, {**options, **starting})
        return _run(fit, masked, options)


def _starting_options(
    masked: pm.Model, starts: Sequence[Start], options: Mapping[str, Any]
) -> dict[str, Any]:
    """Return the options under which each chain goes on from one of the first fit's."""
    free = {rv.name for rv in masked.free_RVs}
    starts = [{name: x for name, x in start.items() if name in free} for start in starts]
    if not any(starts) or options.get("initvals") is not None:
        return {}
    sampler = options.get("nuts_sampler") or options.get("inference_method")
    if sampler not in ("pymc", "mcmc") and (sampler or find_spec("nutpie")):
        return {"initvals": starts[0]}  # nutpie, which PyMC may choose itself, takes just one.
    chains = options.get("chains") or max(len(starts), min(options.get("cores") or 2, 4), 2)
    # PyMC's jitter is as large as many a posterior, and would undo the start.
    init = "adapt_diag" if options.get("init", "auto") == "auto" else options["init"]
    return {"initvals": list(islice(cycle(starts), chains)), "chains": chains, "init": init}


def _run(fit: FittedModel, masked: pm.Model, options: Mapping[str, Any]) -> Any:
    if fit.bambi_model is None:
        return pm.sample(model=masked, **_with_imputed(options, fit.model, masked))
    # Bambi samples whatever model its backend holds, and then stores the draws in its own way.
    twin = copy(fit.bambi_model)
    twin.backend = copy(twin.backend)
    twin.backend.model = masked
    return twin.fit(**options)


def _with_imputed(
    options: Mapping[str, Any], model: pm.Model, masked: pm.Model
) -> Mapping[str, Any]:
    """Store the values that were left out of a series, without which it cannot be scored."""
    if options.get("var_names") is None:
        return options
    imputed = [rv.name for rv in masked.free_RVs if rv.name not in model.named_vars]
    return {**options, "var_names": list(dict.fromkeys([*options["var_names"], *imputed]))}


class _Interrupted(BaseException):
    """Ctrl-C, in a form that PyMC does not catch."""


@contextmanager
def _stopping_at_ctrl_c() -> Iterator[None]:
    """Let Ctrl-C stop all chains. PyMC would go on with the next, and return what it has."""
    is_main = threading.current_thread() is threading.main_thread()
    if not (is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler):
        yield
        return
    parent = os.getpid()

    def interrupt(*_: Any) -> None:
        # A chain's forked process inherits this handler, and knows how to end itself.
        raise _Interrupted if os.getpid() == parent else KeyboardInterrupt

    signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    except _Interrupted:
        raise KeyboardInterrupt from None
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


# Looser than the 1.01 that PyMC reports, which sound chains of a few hundred draws often exceed.
_MOST_R_HAT = 1.05
_MOST_DIVERGENT = 0.05
_LEAST_DRAWS = 8


def warn_unless_converged(groups: Mapping[str, xr.Dataset], derived: Collection[str]) -> None:
    """Check the draws of all variables but the ``derived`` ones."""
    if faults := list(_faults(groups, derived)):
        warn(
            f"The chains of the refit have not converged: {'; '.join(faults)}. Its scores may be "
            "wrong. Raise `tune`, `draws` or `target_accept` in `sample_kwargs`.",
            RefitWarning,
        )


def _faults(groups: Mapping[str, xr.Dataset], derived: Collection[str]) -> Iterator[str]:
    posterior = groups["posterior"].drop_vars(derived, errors="ignore")
    if groups["posterior"].sizes["draw"] < _LEAST_DRAWS:
        yield "they are too short to judge"
    elif high := {x: r for x, r in _r_hats(posterior).items() if r > _MOST_R_HAT}:
        yield f"R-hat is up to {max(high.values()):.2f} for {listing(high, 5)}"
    diverging = groups.get("sample_stats", xr.Dataset()).get("diverging")
    if diverging is not None and (share := float(diverging.mean())) > _MOST_DIVERGENT:
        yield f"{share:.0%} of the draws diverged"


def _r_hats(posterior: xr.Dataset) -> dict[str, float]:
    """Return each variable's largest R-hat."""
    r_hats = {}
    for name, draws in posterior.items():
        if not draws.size:
            continue
        values = draws.transpose("chain", "draw", ...).to_numpy().astype(float)
        if len(values) == 1:  # ArviZ needs two chains.
            values = values[0, : values.shape[1] // 2 * 2].reshape(2, -1, *values.shape[2:])
        chains = xr.Dataset(
            {"x": (("chain", "draw", "entry"), values.reshape(*values.shape[:2], -1))}
        )
        # An entry that is constant, as above the diagonal of a Cholesky factor, has no R-hat.
        with np.errstate(all="ignore"):
            r_hats[str(name)] = np.fmax.reduce(az.rhat(chains)["x"].to_numpy(), initial=1)
    return r_hats
