import logging
from pathlib import Path

import matplotlib
import numpy as np
import pytest

matplotlib.use("Agg")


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
