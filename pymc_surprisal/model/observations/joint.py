"""What gets one score: an observation, all along some dims, or a group with the same keys."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from pymc_surprisal.messages import DensityWarning, warn
from pymc_surprisal.model.likelihood.gp_conditionals import as_elliptical_vector
from pymc_surprisal.model.likelihood.pointwise import Pointwise, kept_and_held_out, unwrapped
from pymc_surprisal.model.observations.outcome import refuse_partly_left_out
from pymc_surprisal.model.variables.coords import Labels
from pymc_surprisal.model.variables.left_out import left_out_mask
from pymc_surprisal.model.variables.observed import Observed
from pymc_surprisal.utils.labels.joint_groups import find_stacking, member_dim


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
    members: np.ndarray | None = None
    """For groups made by keys: the flat position in the data of each one's numbers, or -1."""


def lay_out(
    observed: Observed,
    labels: Labels,
    groups: Mapping[str, xr.Dataset],
    joint: Sequence[str],
    keys: Sequence[Any],
) -> Layout:
    """Build the log-densities. ``groups`` may say which observations the fit left out."""
    mask = left_out_mask(groups, labels.observed.rename(observed.name))
    hidden = np.zeros_like(observed.missing)
    if mask is not None:
        hidden = labels.detach(mask, observed.axes) & ~observed.missing
    axes = [axis for axis, own in enumerate(observed.axes) if labels.data.dims[own] in joint]
    layout = _along_dims(observed, labels, hidden, axes)
    layout = _by_keys(layout, keys) if keys else layout
    if mask is None:
        return layout
    left_out = layout.labels.attach(layout.is_out_of_sample, layout.axes)
    return replace(layout, extras={**layout.extras, "left_out": left_out})


def _along_dims(
    observed: Observed, labels: Labels, hidden: np.ndarray, joint: Sequence[int]
) -> Layout:
    kept, held_out = kept_and_held_out(observed, joint, hidden)
    refuse_partly_left_out(observed.name, kept.present & held_out.present)
    if not (kept.axes or joint) and observed.data.size > 1:
        warn(
            f"The likelihood of {observed.name!r} gives one joint value for all its "
            f"{observed.data.size:,} numbers, so they get a single score. To score each, give "
            "pm.CustomDist a `logp` that returns one value for each observation.",
            DensityWarning,
        )
    whole = replace(kept, present=np.asarray(kept.present | held_out.present))
    densities = [whole] if kept.logp is held_out.logp else [kept, held_out]
    entries = whole
    numbers: np.ndarray = np.arange(whole.present.size).reshape(whole.present.shape)
    if joint and kept.axes:
        entries = kept_and_held_out(observed, (), np.zeros_like(hidden))[0]
        numbers = np.expand_dims(numbers, tuple(set(entries.axes) - set(kept.axes)))
    axes = observed.stored_axes(kept.axes, labels.data)
    score_of_entry = np.where(entries.present, numbers, -1)
    return Layout(observed, labels, axes, densities, held_out.present, entries, score_of_entry)


def _by_keys(single: Layout, keys: Sequence[Any]) -> Layout:
    observed, labels, name = single.observed, single.labels, single.observed.name
    if as_elliptical_vector(unwrapped(observed.rv)):
        raise ValueError(
            f"Each point of {name!r} is scored given all the others, so their sum is not the joint "
            "density of a group. Leave `joint` out, or leave the group out with `refit`."
        )
    entries = labels.attach(single.score_of_entry, single.axes).rename(name)
    stacking = find_stacking(keys, entries >= 0)
    members = stacking.stack(entries, -1)
    is_member, is_hidden = members.values >= 0, single.is_out_of_sample.ravel()[members.values]
    is_out_of_sample = (is_member & is_hidden).any(axis=-1)
    refuse_partly_left_out(name, is_out_of_sample & (is_member & ~is_hidden).any(axis=-1))
    score_of_entry = np.full(single.score_of_entry.shape, -1)
    score_of_entry.flat[members.values[is_member]] = is_member.reshape(
        is_out_of_sample.size, -1
    ).nonzero()[0]
    data = stacking.stack(labels.observed, np.nan).transpose(*members.dims, ...)
    numbers = stacking.stack(labels.numbered(observed.axes), -1).transpose(*data.dims)
    return replace(
        single,
        labels=Labels(data, data.dims),
        axes=range(is_out_of_sample.ndim),
        densities=list(summed_by_group(single.entries, members.values)),
        is_out_of_sample=is_out_of_sample,
        score_of_entry=score_of_entry,
        extras={"group_size": (members >= 0).sum(member_dim(name))},
        members=numbers.values.reshape(is_out_of_sample.size, -1),
    )


# Groups whose sizes are within this factor share a graph. Each graph costs time to plan, and the
# smaller groups in it cost as much to evaluate as the largest.
_SIZE_RATIO = 3


def summed_by_group(density: Pointwise, members: np.ndarray) -> Iterator[Pointwise]:
    """Yield a density for each class of sizes, in which only those groups are present.

    The last axis of ``members`` has the flat positions of a group's entries, or -1.
    """
    members = np.take_along_axis(members, np.argsort(members < 0, kind="stable"), axis=-1)
    sizes = (members >= 0).sum(axis=-1)
    classes = np.floor(np.log(sizes.max() / np.maximum(sizes, 1)) / np.log(_SIZE_RATIO))
    for number in np.unique(classes[sizes > 0]):
        present = (classes == number) & (sizes > 0)
        own = members[..., : sizes[present].max()]
        # Padding repeats a member, so that it needs no other parameters and raises no NaN.
        terms = density.logp.ravel()[np.where(own >= 0, own, np.maximum(own[..., :1], 0))]
        logp = pt.switch(own >= 0, terms, 0).sum(axis=-1)
        yield replace(density, logp=logp, present=present, axes=())
