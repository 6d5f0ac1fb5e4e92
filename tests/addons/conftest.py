import pytensor
import pytest


@pytest.fixture(autouse=True)
def uncompiled():
    """Compiling a filter takes far longer than running these few steps in Python."""
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield
