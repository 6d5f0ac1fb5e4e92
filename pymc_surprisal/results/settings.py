"""The settings of a set of scores, and which of them go together."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pymc_surprisal.aliases import Density, Side
from pymc_surprisal.stats.over_draws.densities import DENSITIES
from pymc_surprisal.stats.tails.defaults import (
    DEFAULT_FRACTIONS,
    check_probability,
    check_tail,
    fraction_for,
)
from pymc_surprisal.utils.labels.groupby import by_parts
from pymc_surprisal.utils.validate import check_option

NO_SINGLE_DENSITY = (
    "density='mean_log' belongs to no single distribution, so it has no tail='assumed'; "
    "density='loo' and 'predictive' have."
)
NARROW_WINDOWS = (
    "hampel's tail='assumed' is refused with fdr: it takes each window's median and MAD as "
    "exact, so its probabilities are too small unless the window is very wide."
)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """What was asked for. Making one checks the options of the tail and the flags."""

    density: Density | None = "loo"  # None for the surprisals of a z: hampel and score_effects
    joint: tuple[str, ...] = ()
    standardize: bool = False
    tail: str = "auto"
    tail_fraction: float | None = None
    by: Any = None
    alpha: float = 0.01
    fdr: float | None = None
    ci_prob: float | None = None
    side: Side | None = None
    referenced: bool = False  # whether the tail comes from earlier scores
    bandwidth: int | None = None  # only for hampel

    def __post_init__(self) -> None:
        if self.density is not None:
            check_option("density", self.density, list(DENSITIES))
        check_tail(self.tail, self.tail_fraction)
        check_probability("alpha", self.alpha)
        for argument in ("tail_fraction", "alpha", "fdr", "ci_prob"):
            if (value := getattr(self, argument)) is not None:
                check_probability(argument, value)
                # A float32 would give other results than it does after saving and loading.
                object.__setattr__(self, argument, float(value))
        describe_by(self.by)
        if self.side is not None:
            check_option("side", self.side, ["high", "low"])
            if self.joint:
                raise ValueError(
                    "side cannot be used with joint: a group of values has no side. Leave one of "
                    "them out, or find the groups that are high or low with score_effects."
                )
        if self.tail in DEFAULT_FRACTIONS:
            self.check_level(self.tail)
        if self.tail == "assumed" and self.obstacle_to_assumed:
            raise ValueError(f"{self.obstacle_to_assumed} Or choose tail='robust'.")
        if self.fdr is not None and self.tail in ("gpd", "empirical") and not self.referenced:
            raise ValueError(
                f"fdr cannot be used with tail={self.tail!r}, which learns the tail from the very "
                "points it judges: outliers make themselves look normal, and their probabilities "
                "stay near 1/n. Use tail='robust' or 'auto', take the tail from a reference, or "
                "flag by alpha."
            )

    @property
    def obstacle_to_assumed(self) -> str | None:
        """Why these settings rule out the model's own probabilities, if they do."""
        if self.density is not None and not DENSITIES[self.density].has_single_f:
            return NO_SINGLE_DENSITY
        if self.bandwidth is not None and self.fdr is not None:
            return NARROW_WINDOWS
        return None

    @property
    def level(self) -> float:
        """``fdr`` if there is one, and otherwise ``alpha``."""
        return self.alpha if self.fdr is None else self.fdr

    def check_level(self, method: str) -> None:
        """Refuse to flag beyond the part of the sample that a fitted tail describes."""
        argument, level = "alpha" if self.fdr is None else "fdr", self.level
        fraction = fraction_for(method, self.tail_fraction)
        if level > fraction:
            raise ValueError(
                f"{argument}={level:g} is above tail_fraction={fraction:g}, the share of the "
                f"surprisals that tail={method!r} is fitted to. Lower {argument}, or raise "
                "tail_fraction."
            )


def describe_by(by: Any) -> Any:
    """Put ``by`` in a form for JSON: names, with None for each array, or a dict of such lists."""
    if isinstance(by, Mapping):
        return {str(name): names for name in by if (names := _names_in(by[name]))} or None
    return _names_in(by) or None


def _names_in(by: Any) -> list[str | None]:
    return [part if isinstance(part, str) else None for part in by_parts(by)]


def is_by_name(described: Any) -> bool:
    """Say whether a described ``by`` can be applied again without the arrays it was given."""
    lists = described.values() if isinstance(described, dict) else [described or []]
    return not any(None in names for names in lists)
