from types import SimpleNamespace

import pymc as pm
import pytest
from fits import assert_close, surprisal
from scipy import stats


def test_an_object_that_holds_a_model_serves_as_one():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), observed=[0.0, 3.0])
    found = surprisal({"mu": 1.0}, SimpleNamespace(model=model))
    assert_close(found, -stats.norm.logpdf([0, 3], 1))


def test_a_wrapper_without_its_model_is_refused():
    with pytest.raises(TypeError, match="once it is fitted"):
        surprisal({"mu": 1.0}, SimpleNamespace(model=None))
