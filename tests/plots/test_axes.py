import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import pymc_surprisal as ps


@pytest.mark.parametrize("plot", [ps.plot_scores, ps.plot_tail])
def test_a_second_plot_on_shared_axes_hides_nothing_of_the_first(rng, plot):
    clean = rng.normal(size=300)
    spiked = ps.hampel(np.where(np.arange(300) == 150, 7, clean), bandwidth=50, tail="assumed")
    _, (left, right) = plt.subplots(1, 2, sharey=True)
    plot(spiked, ax=left)
    low, high = sorted(left.get_ylim())
    plot(ps.hampel(clean[:120], bandwidth=50, tail="assumed"), ax=right)
    assert min(left.get_ylim()) <= low < high <= max(left.get_ylim())


@pytest.mark.parametrize(("longest_gap", "is_joined"), [(3, True), (40, False)])
def test_only_fairly_regular_dates_are_joined(rng, longest_gap, is_joined):
    days = np.cumsum(np.tile([1, 1, 1, 1, longest_gap], 10))
    series = pd.Series(rng.normal(size=50), pd.to_datetime(days, unit="D"))
    ax = ps.plot_anomalies(ps.hampel(series, bandwidth=5))
    assert any(line.get_gid() == "data_line" for line in ax.lines) == is_joined
