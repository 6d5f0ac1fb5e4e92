"""A program written against a release keeps working."""

import inspect

import pytest
from promises import released

import pymc_surprisal as ps


@pytest.mark.parametrize("name", dict(inspect.getmembers(released, inspect.isfunction)))
def test_each_function_takes_each_released_argument(name):
    assert name in ps.__all__
    then, now = (inspect.signature(getattr(each, name)).parameters for each in (released, ps))
    for position, old in enumerate(then.values()):
        assert now[old.name].kind == old.kind
        assert old.default is ... or now[old.name].default == old.default
        assert old.kind == old.KEYWORD_ONLY or list(now)[position] == old.name
    assert all(now[new].default is not inspect.Parameter.empty for new in now.keys() - then.keys())


def test_the_warning_can_still_be_filtered():
    assert "SurprisalWarning" in ps.__all__
    assert issubclass(ps.SurprisalWarning, UserWarning)
