"""The checks that follow the growing of a core, on cell means with a closed form."""

import numpy as np
import pytest
from scipy import stats

from pymc_surprisal.refitting.search.readmit import checked, grown


class Cells:
    """Ten cells of Normal data with an sd of one, whose means have a prior sd of 20."""

    def __init__(self, size, outliers):
        self.cell = np.repeat(np.arange(10), size)
        self.y = self.cell + np.resize(np.linspace(-0.8, 0.8, size), len(self.cell))
        self.y[outliers] += 12

    def _z(self, kept):
        others = (self.cell == self.cell[:, None]) & kept & ~np.eye(len(kept), dtype=bool)
        variance = 1 / (others.sum(axis=1) + 20**-2)
        return (self.y - variance * (others @ self.y)) / np.sqrt(1 + variance)

    def tail_probs(self, kept, carefully):
        return 2 * stats.norm.sf(abs(self._z(kept)))[~kept]

    def excesses(self, kept):
        return (self._z(kept) ** 2 - 1) / 2


def left_out(cells, out_of_core):
    """What is left out once the core has grown, and after the checks."""
    kept = grown(cells, ~np.isin(np.arange(len(cells.y)), out_of_core))
    return [np.flatnonzero(~each).tolist() for each in (kept, checked(cells, kept))]


@pytest.mark.parametrize("size", [3, 4])
def test_an_outlier_that_holds_its_cell_changes_places_with_its_neighbours(size):
    neighbours = [*range(1, size), *range(size + 1, 2 * size)]
    assert left_out(Cells(size, [0, size]), neighbours) == [neighbours, [0, size]]


def test_an_outlier_in_the_core_leaves_without_its_neighbours():
    assert left_out(Cells(4, [5]), [20, 30]) == [[], [5]]


def test_of_two_answers_that_leave_out_as_many_the_plain_scores_choose():
    cells = Cells(3, [0])
    cells.y[:3] = [6.0, 0.0, 2.7]
    assert left_out(cells, [1]) == [[1], [0]]


def test_a_right_answer_stays():
    assert left_out(Cells(3, [0, 4, 8]), [0, 4, 8, 20]) == [[0, 4, 8]] * 2
    assert left_out(Cells(3, []), [0, 4]) == [[], []]
