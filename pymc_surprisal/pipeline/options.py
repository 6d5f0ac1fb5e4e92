"""The options of ``surprisal`` and ``score``, checked before any work is done."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pymc_surprisal.aliases import Density, Names, Seed
from pymc_surprisal.compat import progress_bar
from pymc_surprisal.model.inputs.covariates import CovariateChoice
from pymc_surprisal.model.observations.outcome import ReadOptions
from pymc_surprisal.stats.over_draws.accumulators import (
    Accumulator,
    LeaveOneOut,
    MeanLog,
    Predictive,
)
from pymc_surprisal.stats.tails.defaults import check_probability
from pymc_surprisal.utils.labels.groupby import names_in
from pymc_surprisal.utils.labels.joint_groups import joint_parts
from pymc_surprisal.utils.parallel.workers import Workers, usable_cores
from pymc_surprisal.utils.validate import as_names, check_option, check_positive_integer

DENSITIES: dict[str, Callable[[int], Accumulator]] = {
    "loo": LeaveOneOut,
    "predictive": Predictive,
    "mean_log": MeanLog,
    "posterior_mean": MeanLog,
}


@dataclass(frozen=True)
class ScoringOptions:
    """What is computed for each variable, and where."""

    density: Density
    standardize: bool
    interval: float | None
    workers: Workers

    def __post_init__(self) -> None:
        check_option("density", self.density, list(DENSITIES))
        if not isinstance(self.standardize, bool | np.bool_):
            raise TypeError(f"standardize must be True or False, not {self.standardize!r}.")
        if self.interval is not None:
            check_probability("interval", self.interval)
            if self.density == "mean_log":
                raise ValueError(
                    "density='mean_log' belongs to no single distribution, so it has no interval. "
                    "Use density='loo' or 'predictive'."
                )


def workers_for(progressbar: bool, cores: int | None, client: Any) -> Workers:
    """Choose between threads and a cluster."""
    if cores is not None:
        check_positive_integer("cores", cores)
    if client is not None and not hasattr(client, "register_plugin"):
        raise TypeError(
            f"client must be a dask.distributed.Client, not {type(client).__name__}. For a "
            "cluster, pass `cluster.get_client()`; for threads, use `cores`."
        )
    return Workers(cores or usable_cores(), client, partial(progress_bar, bool(progressbar)))


def read_options(
    var_names: Names | None,
    density: Density,
    joint: Any,
    by: Any,
    covariates: Names | bool | None,
    compile_kwargs: Mapping[str, Any] | None,
    random_seed: Seed,
) -> ReadOptions:
    """Gather what decides how the variables are read."""
    parts = joint_parts(joint)
    keys = [*names_in(by), *(part for part in parts if isinstance(part, str))]
    if isinstance(covariates, bool | np.bool_ | None):
        wanted = CovariateChoice((), bool(covariates), keys)
    else:
        wanted = CovariateChoice(as_names("covariates", covariates), False, keys)
    seed = int(np.random.default_rng(random_seed).integers(2**30))
    return ReadOptions(var_names, density, parts, wanted, compile_kwargs or {}, seed)
