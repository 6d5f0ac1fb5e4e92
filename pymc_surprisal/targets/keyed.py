"""The joint log-density of the groups of a long table."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pytensor.tensor as pt

from pymc_surprisal.likelihood.pointwise import Pointwise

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
