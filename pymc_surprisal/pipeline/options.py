"""The options of ``surprisal`` and ``score``, checked before any work is done."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_surprisal.aliases import By, Density, Keys, Names, Seed, Side
from pymc_surprisal.compat import progress_bar
from pymc_surprisal.model.inputs.covariates import CovariateChoice
from pymc_surprisal.model.observations.outcome import ReadOptions
from pymc_surprisal.stats.over_draws.densities import DENSITIES
from pymc_surprisal.stats.tails.auto import ENOUGH_TO_FIT
from pymc_surprisal.stats.tails.defaults import check_probability
from pymc_surprisal.utils.labels.groupby import names_in
from pymc_surprisal.utils.labels.joint_groups import joint_parts
from pymc_surprisal.utils.parallel.workers import Workers, usable_cores
from pymc_surprisal.utils.validate import as_names, check_option, check_positive_integer

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True)
class ScoringOptions:
    """What is computed for each variable, and where."""

    density: Density
    standardize: bool
    interval: float | None
    workers: Workers
    residuals: bool = False
    side: Side | None = None
    """It implies ``residuals``."""
    tail: str | None = None
    """Only to foresee whether the model's own probabilities will be asked for."""

    def __post_init__(self) -> None:
        check_option("density", self.density, list(DENSITIES))
        for name in ("standardize", "residuals"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise TypeError(f"{name} must be True or False, not {getattr(self, name)!r}.")
        object.__setattr__(self, "residuals", bool(self.residuals or self.side is not None))
        if self.interval is not None:
            check_probability("interval", self.interval)
        if (self.interval is not None or self.residuals) and not DENSITIES[
            self.density
        ].has_single_f:
            lacking = "residuals" if self.interval is None else "interval"
            lacking = "side" if self.side is not None else lacking
            raise ValueError(
                f"density={self.density!r} belongs to no single distribution, so it has no "
                f"{lacking}. Use density='loo' or 'predictive'."
            )

    @property
    def residuals_option(self) -> str:
        """The option by which the user asked for residuals, to name in errors."""
        return "residuals=True" if self.side is None else f"side={self.side!r}"

    def expects_assumed(self, n_scores: int) -> bool:
        """Say whether the tail is likely to be the model's own. A wrong answer costs only time."""
        is_small = self.tail == "auto" and n_scores < ENOUGH_TO_FIT
        return self.tail == "assumed" or is_small


def workers_for(progressbar: bool, cores: int | None, client: "Client | None") -> Workers:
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
    joint: Keys | None,
    by: By,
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
