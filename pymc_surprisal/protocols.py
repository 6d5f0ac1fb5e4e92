"""What the stages that know only arrays need from those that know PyMC.

An observation is known by its flat position among a variable's scores. Its *numbers* are the data
that it is made of: one, or the components of a row, or the members of a group.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, Self, runtime_checkable

import numpy as np
import xarray as xr

Checkpoint = Callable[[], None]
"""Called between pieces of work. It raises once the work has been abandoned."""

CandidateLogp = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From positions among some observations, and a candidate y for each, to (candidates, draws)."""

Tiles = Callable[[np.ndarray], Any]
"""From observations to a new (observations, draws) array, or to their ``CandidateLogp``."""


class LogDensity(Protocol):
    """A pointwise log-density that can be evaluated in pieces."""

    n_draws: int
    values_per_draw: int
    """How many numbers ``at_draws`` holds for each draw."""
    values_per_cell: int
    """The size of a tile's largest temporary, for each observation and draw."""
    values_per_observation: int
    """The same for each observation, among temporaries that may have no axis of draws."""

    def at_draws(self, draws: range, observations: np.ndarray, checkpoint: Checkpoint) -> Tiles:
        """Prepare to evaluate any of these observations at these draws."""


class Simulator(Protocol):
    """Replicates of the data, each shaped (observations, numbers)."""

    data: np.ndarray

    def replicates(self, draw: int, count: int) -> np.ndarray:
        """Simulate ``count`` data sets from one draw."""

    def log_density(self, draw: int, batch: np.ndarray) -> np.ndarray:
        """Return the data sets x observations log-density of a batch, under one draw."""


@dataclass(frozen=True)
class RowParameter:
    """A parameter of multivariate rows, whose tiles hold its elements in place of observations."""

    elements: LogDensity
    shape: tuple[int, ...]
    """Its shape for one row."""
    starts: np.ndarray
    """For each row, the flat position of the first element of its parameter."""


@dataclass(frozen=True)
class EllipticalRows:
    """Student-t rows, or Normal ones if ``nu`` is None."""

    rows: np.ndarray
    """The observed row of each of ``observations``."""
    mean: RowParameter
    scale: RowParameter
    nu: RowParameter | None = None


@dataclass(frozen=True)
class Uncensored:
    """The likelihood of the same observations before they were censored."""

    dist: "Modelled"
    ranges: np.ndarray
    """The lowest and the highest value that each number stands for: (observations, numbers, 2)."""

    @property
    def censoring(self) -> np.ndarray:
        """For each number, 1 if it is right-censored, -1 if it is left-censored, and else 0."""
        return np.isposinf(self.ranges[..., 1]).astype(int) - np.isneginf(self.ranges[..., 0])


class Likelihood(Protocol):
    """One observed variable."""

    @property
    def name(self) -> str: ...

    @property
    def n_draws(self) -> int: ...

    @property
    def observed(self) -> xr.DataArray | None: ...

    @property
    def observations(self) -> np.ndarray:
        """The observations that are not missing, in the best order for evaluation."""

    def label(self, values: np.ndarray) -> xr.DataArray:
        """Label one value for each of ``observations``, with NaN in the gaps."""

    def log_density(self) -> LogDensity: ...


@runtime_checkable
class Modelled(Likelihood, Protocol):
    """An observed variable whose model is at hand."""

    @property
    def requirements(self) -> list[str]:
        """The conditions on the distribution's parameters, as text."""

    @property
    def noise(self) -> float:
        """By how much log-densities that are equal may differ, beyond rounding."""

    def log_density(self, *, mark_invalid: bool = False) -> LogDensity:
        """Invalid parameters give NaN with ``mark_invalid``, and otherwise minus infinity."""

    def label_numbers(self, values: np.ndarray) -> xr.DataArray:
        """Label (observations, numbers) like the data, with NaN in the gaps."""

    def at_mean(self) -> Self:
        """Keep the posterior mean as the only draw."""

    def thinned(self, most: int) -> Self:
        """Keep at most this many draws, evenly spaced."""

    def candidate_density(self) -> LogDensity | None:
        """Return the log-density that takes candidate values, if the likelihood allows it."""

    def values(self) -> np.ndarray:
        """Return the observed value of each of ``observations``. Only with a candidate density."""

    def supports(self) -> list[str]:
        """Say whether the density may be one of "integers" or "reals", the likelier first."""

    def atoms(self) -> np.ndarray:
        """Return, for each of ``observations``, the real values that have a mass of their own."""

    def mixes_masses_with_densities(self) -> bool:
        """Say whether a continuous likelihood has such values."""

    def mode_hints(self) -> np.ndarray | None:
        """Return, for each of ``observations``, values near which a mode may lie."""

    def uncensored(self) -> Uncensored | None:
        """Undo the censoring. If observations are joint, only that of their replicates."""

    def category_order(self) -> str | None:
        """Say whether the values are the codes of "ordinal" or of "nominal" categories."""

    def elliptical_rows(self) -> EllipticalRows | None:
        """Return the parameters of the observations, if they are Normal or Student-t rows."""

    def simulator(self, seed: int) -> Simulator: ...
