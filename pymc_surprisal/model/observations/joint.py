"""What gets one score: an observation, all along some dims, or a group with the same keys."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import prod
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from pymc_surprisal.graph.rewrite import op_of
from pymc_surprisal.messages import DensityWarning, warn
from pymc_surprisal.model.likelihood.gp_conditionals import as_elliptical_vector
from pymc_surprisal.model.likelihood.pointwise import Pointwise, kept_and_held_out, unwrapped
from pymc_surprisal.model.observations.outcome import refuse_partly_left_out
from pymc_surprisal.model.variables.coords import Labels
from pymc_surprisal.model.variables.left_out import left_out_mask
from pymc_surprisal.model.variables.observed import Observed
from pymc_surprisal.utils.labels.joint_groups import Members, Stacking, find_stacking, member_dim

# Groups whose sizes are within this factor share a graph. Each graph costs time to plan, and the
# smaller groups in it cost as much to evaluate as the largest.
_SIZE_RATIO = 3


@dataclass(frozen=True)
class Layout:
    """The scores of one variable, and the log-densities that they come from."""

    observed: Observed
    labels: Labels
    axes: Sequence[int]
    """The axes of the labelled data that the scores have."""
    densities: Sequence[Pointwise]
    """Between them they hold each score once."""
    is_out_of_sample: np.ndarray
    entries: Pointwise
    """The log-density of the single observations."""
    score_of_entry: np.ndarray
    """The flat position of the score that each of those goes into, or -1."""
    extras: Mapping[str, xr.DataArray] = field(default_factory=dict)
    members: Members | None = None
    """For groups made by keys: the flat positions in the data of each one's numbers."""
    wanted: np.ndarray | bool = True
    """Which scores to compute. The others still count in deciding whose effect is whose."""


def lay_out(
    observed: Observed,
    labels: Labels,
    groups: Mapping[str, xr.Dataset],
    joint: Sequence[str],
    keys: Sequence[Any],
) -> Layout:
    """Build the log-densities. ``groups`` may say which observations the fit left out."""
    mask = left_out_mask(groups, labels.observed.rename(observed.name))
    is_left_out = np.zeros_like(observed.missing)
    if mask is not None:
        is_left_out = labels.detach(mask, observed.axes) & ~observed.missing
    axes = [axis for axis, own in enumerate(observed.axes) if labels.data.dims[own] in joint]
    layout = _along_dims(observed, labels, is_left_out, axes)
    layout = _by_keys(layout, keys) if keys else layout
    if axes or keys:
        _warn_of_categories(layout)
    if mask is None:
        return layout
    left_out = layout.labels.attach(layout.is_out_of_sample, layout.axes)
    return replace(layout, extras={**layout.extras, "left_out": left_out})


def _along_dims(
    observed: Observed, labels: Labels, is_left_out: np.ndarray, joint: Sequence[int]
) -> Layout:
    """Lay out one score for each observation, or for all along the ``joint`` axes."""
    kept, left_out = kept_and_held_out(observed, joint, is_left_out)
    refuse_partly_left_out(observed.name, kept.present & left_out.present)
    if not (kept.axes or joint) and observed.data.size > 1:
        warn(
            f"The likelihood of {observed.name!r} gives one joint value for all its "
            f"{observed.data.size:,} numbers, so they get a single score. To score each, give "
            "pm.CustomDist a `logp` that returns one value for each observation.",
            DensityWarning,
        )
    whole = replace(kept, present=np.asarray(kept.present | left_out.present))
    densities = [whole] if kept.logp is left_out.logp else [kept, left_out]
    entries = whole
    numbers: np.ndarray = np.arange(whole.present.size).reshape(whole.present.shape)
    if joint and kept.axes:
        entries = kept_and_held_out(observed, (), np.zeros_like(is_left_out))[0]
        numbers = np.expand_dims(numbers, tuple(set(entries.axes) - set(kept.axes)))
    axes = observed.stored_axes(kept.axes, labels.data)
    score_of_entry = np.where(entries.present, numbers, -1)
    return Layout(observed, labels, axes, densities, left_out.present, entries, score_of_entry)


def _by_keys(single: Layout, keys: Sequence[Any]) -> Layout:
    """Join the scores of single observations into one for each group of equal keys."""
    observed, labels, name = single.observed, single.labels, single.observed.name
    if as_elliptical_vector(unwrapped(observed.rv)):
        raise ValueError(
            f"Each value of {name!r} is scored given all the others, so their sum is not the joint "
            "density of a group. Leave `joint` out, or leave the group out with `refit`."
        )
    entries = labels.attach(single.score_of_entry, single.axes).rename(name)
    stacking = find_stacking(keys, entries >= 0)
    sizes = stacking.summed(entries >= 0, int)
    positions = stacking.in_order(entries).ravel()
    members = Members(positions[positions >= 0], sizes.values.ravel())
    score_of_entry = np.full(single.score_of_entry.shape, -1)
    score_of_entry.flat[members.positions] = members.groups
    is_left_out = single.is_out_of_sample.ravel()[members.positions]
    n_left_out = np.bincount(members.groups[is_left_out], minlength=sizes.size)
    refuse_partly_left_out(name, (n_left_out > 0) & (n_left_out < members.sizes))
    data = stacking.stack(labels.observed, np.nan).transpose(*sizes.dims, member_dim(name), ...)
    return replace(
        single,
        labels=Labels(data, data.dims),
        axes=range(sizes.ndim),
        densities=list(_summed_by_group(single.entries, members, sizes.shape)),
        is_out_of_sample=(n_left_out > 0).reshape(sizes.shape),
        score_of_entry=score_of_entry,
        extras={"group_size": sizes},
        members=_numbers_by_group(labels.numbered(observed.axes), stacking, data.dims, sizes.ndim),
    )


def _numbers_by_group(
    numbers: xr.DataArray, stacking: Stacking, dims: Sequence[Hashable], n_score_dims: int
) -> Members:
    """List each score's numbers as the padded data hold them, whose dims are ``dims``."""
    others, within = dims[: n_score_dims - 1], dims[n_score_dims + 1 :]
    ordered = stacking.in_order(numbers.transpose(*others, *within, ...))
    ordered = np.moveaxis(ordered, -1, len(others))
    per_member, repeats = prod(ordered.shape[len(others) + 1 :]), prod(ordered.shape[: len(others)])
    return Members(ordered.ravel(), np.tile(per_member * stacking.members.sizes, repeats))


def _summed_by_group(
    density: Pointwise, members: Members, shape: tuple[int, ...]
) -> Iterator[Pointwise]:
    """Yield a density of this shape for each class of sizes, with only those groups present."""
    sizes = members.sizes
    classes = np.floor(np.log(sizes.max() / np.maximum(sizes, 1)) / np.log(_SIZE_RATIO))
    for number in np.unique(classes[sizes > 0]):
        present = (classes == number) & (sizes > 0)
        own = members.padded(np.flatnonzero(present))
        # Padding repeats a member, so that it needs no other parameters and raises no NaN.
        terms = density.logp.ravel()[np.where(own >= 0, own, own[:, :1])]
        sums = pt.switch(own >= 0, terms, 0).sum(axis=-1)
        # The other groups borrow a neighbour's sum, which is never used.
        logp = sums[np.maximum(present.cumsum() - 1, 0).reshape(shape)]
        yield replace(density, logp=logp, present=present.reshape(shape), axes=())


def _warn_of_categories(layout: Layout) -> None:
    """Warn if groups of binary or categorical values are scored by their sequence's probability."""
    observed, scores = layout.observed, layout.score_of_entry
    op = op_of(unwrapped(observed.rv))
    is_binary = isinstance(op, pm.Binomial) and observed.filled.max() <= 1
    has_groups = np.bincount(scores[scores >= 0]).max(initial=0) > 1
    if has_groups and (is_binary or isinstance(op, pm.Bernoulli | pm.Categorical)):
        warn(
            f"joint scores each group of {observed.name!r} by the probability of its very "
            "sequence of outcomes, and one that is all alike, such as 40 events in 40, can be the "
            "likeliest of all. To find a group with an unusual rate, use `score_effects` on the "
            "groups' effect, or model each group's total as Binomial or Multinomial.",
            DensityWarning,
        )
