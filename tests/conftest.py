"""Settings and fixtures for all tests.

Compiling a PyTensor function takes seconds, and most are called only a few times in a test. So
those run their rewritten graphs in Python. PyTensor's default backend, as users have it, is kept
for the gradient that NUTS calls thousands of times, and for all of a test marked `compiled`. The
option `--compiled` marks every test.
"""

import gc
import logging
from functools import wraps
from pathlib import Path

import matplotlib
import numpy as np
import pymc as pm
import pytensor
import pytest
from pytensor.compile.mode import Mode
from pytensor.link.vm import VMLinker

matplotlib.use("Agg")

DEFAULT_BACKEND = {
    "mode": pytensor.config.mode,
    "cxx": pytensor.config.cxx,
    # PyMC 5 compiles C, which these flags make quicker by nearly a third.
    "gcc__cxxflags": f"{pytensor.config.gcc__cxxflags} -O1 -g0",
}
# Python would run a fused operation one element at a time.
IN_PYTHON = Mode(VMLinker(use_cloop=False, c_thunks=False), "fast_run").excluding(
    "fusion", "inplace", "cxx_only", "BlasOpt"
)


def pytest_addoption(parser):
    parser.addoption("--compiled", action="store_true", help="compile in every test")


def pytest_configure(config):
    config.addinivalue_line("markers", "compiled: use PyTensor's default backend")
    # Importing, rewriting and compiling make millions of objects that live on.
    gc.set_threshold(100_000)
    pm.Model.logp_dlogp_function = on_the_default_backend(pm.Model.logp_dlogp_function)


def on_the_default_backend(make_function):
    @wraps(make_function)
    def wrapper(*args, **kwargs):
        flags = DEFAULT_BACKEND if pytensor.config.mode is IN_PYTHON else {}
        with pytensor.config.change_flags(**flags):
            return make_function(*args, **kwargs)

    return wrapper


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """Choose the backend. A fixture could not, as those of wider scope would run before it."""
    is_compiled = item.config.getoption("compiled") or item.get_closest_marker("compiled")
    flags = DEFAULT_BACKEND if is_compiled else {"mode": IN_PYTHON, "cxx": ""}
    with pytensor.config.change_flags(**flags):
        return (yield)


@pytest.fixture(scope="session")
def shared():
    """The folder of the paper's data and reference values, kept beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "reference").is_dir():
        pytest.skip("needs the paper's data and reference values in ../shared")
    return folder


@pytest.fixture
def rng():
    return np.random.default_rng(20260101)


@pytest.fixture(autouse=True)
def evaluator_mismatches():
    """Fail a test in which our evaluator disagreed with PyTensor, unless it empties this list."""
    records, handler = [], logging.Handler(logging.WARNING)
    handler.emit = records.append
    logger = logging.getLogger("pymc_surprisal.model.likelihood.logp_graph")
    logger.addHandler(handler)
    yield records
    logger.removeHandler(handler)
    assert not [record.getMessage() for record in records]
