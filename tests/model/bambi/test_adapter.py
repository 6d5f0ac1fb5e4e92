import pandas as pd
import pytest
from fits import assert_close, group, predictive, rough_fit, surprisal

bambi = pytest.importorskip("bambi")


@pytest.fixture
def table(rng):
    x, site = rng.normal(5, 1, size=60), rng.choice(list("abcd"), size=60)
    kind = rng.choice(["p", "q", "r"], size=60)
    return pd.DataFrame({"x": x, "site": site, "kind": kind, "y": 2 * x + rng.normal(size=60)})


@pytest.mark.parametrize(
    ("formulas", "family"),
    [
        (["y ~ x + kind + (x | site)"], "gaussian"),
        (["y ~ bs(x, df=4) + (1 | site)", "sigma ~ x"], "gaussian"),
        (["kind ~ x + site"], "categorical"),
    ],
)
def test_scores_equal_bambis_own_log_likelihood(table, formulas, family):
    model = bambi.Model(bambi.Formula(*formulas), table, family=family)
    name = formulas[0].split()[0]
    if "(x | site)" in formulas[0]:
        model.set_alias({"Intercept": "level", "x": "slope", "1|site": "by_site"})
    idata = rough_fit(model, draws=30, chains=2)
    stored = group(model.compute_log_likelihood(idata, inplace=False), "log_likelihood")[name]
    assert_close(
        surprisal(idata, model, name), predictive(stored.values.reshape(60, 60)), atol=1e-6
    )
    with pytest.raises(ValueError, match="Pass the Bambi model itself"):
        surprisal(idata, model.backend.model, name)


def test_an_unfitted_model_is_refused(table):
    with pytest.raises(ValueError, match="has not been built"):
        surprisal(None, bambi.Model("y ~ x", table))
