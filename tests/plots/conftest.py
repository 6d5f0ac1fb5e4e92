import matplotlib.pyplot as plt
import pytest


@pytest.fixture(autouse=True)
def close_figures():
    # A fixed place for titles spares measuring every tick label once more.
    with plt.rc_context({"axes.titley": 1, "text.hinting": "no_hinting"}):
        yield
    plt.close("all")
