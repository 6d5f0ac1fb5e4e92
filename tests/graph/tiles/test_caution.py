"""What the evaluator does not know goes to PyTensor, and its own faults cannot pass unseen."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from fits import assert_close, fitted, idata_from, predictive, regression, score, surprisal
from pytensor import scalar
from pytensor.graph.replace import clone_replace
from pytensor.scan.utils import until
from scipy import stats

import pymc_surprisal as ps
from pymc_surprisal.graph import numpy_ops
from pymc_surprisal.graph.tiles import steps
from pymc_surprisal.model.likelihood import logp_graph

N = 4
DTYPES = ["bool", "int8", "uint8", "int16", "int32", "int64", "float32", "float64"]


def number(x):
    return x.astype("int8") if x.dtype == "bool" else x


OPERATIONS = [
    lambda a, b, c: number(a) + b + c,
    lambda a, b, c: number(a) * b * c,
    lambda a, b, c: number(a) - b,
    lambda a, b, c: abs(number(a)),
    lambda a, b, c: a / (abs(b.astype("float64")) + 1),
    lambda a, b, c: pt.maximum(a, b),
    lambda a, b, c: pt.switch(a > b, b, c),
    lambda a, b, c: (a > 1) & (b < 2) | pt.eq(c, 0),
    lambda a, b, c: a.T,
    lambda a, b, c: a[::-1][:, [2, 0, 0, -1]],
    lambda a, b, c: a[(b > 0).sum(axis=0).astype("int8") - N],
    lambda a, b, c: a.sum(axis=0) + number(b),
    lambda a, b, c: a.max(axis=1, keepdims=True) * number(b),
    lambda a, b, c: number(a) @ number(b),
    lambda a, b, c: pt.concatenate([a[:1], b[1:]]),
    lambda a, b, c: a.reshape((2, 8)).T.reshape((N, N)),
    lambda a, b, c: pt.tanh(a.astype("float64")),
    lambda a, b, c: a.astype("int64") // 3 + b.astype("int32") % 5,
]


@pytest.fixture
def unverified(monkeypatch):
    """Without the safety net, so that the rules themselves are tested."""
    monkeypatch.setattr(logp_graph, "agrees_with_pytensor", lambda *arguments: True)


@pytest.mark.usefixtures("unverified")
@pytest.mark.parametrize("seed", range(60))
def test_random_graphs_over_operations_and_dtypes(seed):
    rng = np.random.default_rng(seed)
    draws = {"k": rng.integers(-3, 4, (N, N, N)), "m": rng.integers(-20, 20, (N, N, N)) / 4}
    with pm.Model() as model:
        free = [pm.DiscreteUniform("k", -3, 3, shape=(N, N)), pm.Normal("m", shape=(N, N))]
        pool = [*free, free[0].astype("int8")]
        pool += [pytensor.shared(rng.integers(0, 100, (N, N)).astype(d)) for d in DTYPES]
        pool.append(free[seed % 2])
        for operation in rng.choice(OPERATIONS, 5):
            others = [pool[i] for i in rng.integers(len(pool), size=2)]
            pool.append(operation(pool[-1], *others))
        mean = pt.arcsinh(pool[-1].astype("float64"))
        pm.Normal("y", mean, observed=np.zeros((N, N)))
    inputs = [each.type() for each in free]
    copied = clone_replace(mean, dict(zip(free, inputs, strict=True)))
    mode = pytensor.compile.mode.Mode("py", None)
    reference = pytensor.function(inputs, copied, mode=mode, on_unused_input="ignore")
    means = np.array([reference(*draw) for draw in zip(*draws.values(), strict=True)])
    found = surprisal(fitted(model, draws), model)
    # The reference rounds to single precision wherever the graph says so.
    assert_close(found, predictive(stats.norm.logpdf(means)), rtol=1e-4, atol=1e-6)


@pytest.mark.usefixtures("unverified")
class TestUnknownCases:
    def means(self, mean_of, a):
        with pm.Model() as model:
            pm.Normal("y", mean_of(pm.Normal("a")), observed=[0.0, 1])
        return surprisal(fitted(model, {"a": a}, chains=1), model, density="mean_log")

    def expected(self, means):
        return -stats.norm.logpdf([0, 1], np.reshape(means, (len(means), -1))).mean(axis=0)

    def test_complex_values(self):
        found = self.means(lambda a: abs(a + np.array([4j, 0])), [3.0, -3.0])
        assert_close(found, self.expected([[5, 3], [5, 3]]))

    def test_a_loop_that_stops_early(self):
        def length(a):
            options = {"outputs_info": [pt.zeros(())], "n_steps": 50, "return_updates": False}
            return pytensor.scan(
                lambda x, a: (x + a, until(x + a > 4.9)), non_sequences=[a], **options
            ).shape[0]

        assert_close(self.means(length, [0.8, 1, 1.3]), self.expected([7, 5, 4]))

    def test_a_loop_whose_length_is_a_parameter(self):
        def total(a):
            options = {"outputs_info": [pt.zeros(())], "return_updates": False}
            return pytensor.scan(lambda x: x + 1, n_steps=a.astype("int64"), **options).sum()

        assert_close(self.means(total, [3.0, 1, 2]), self.expected([6, 1, 3]))

    @pytest.mark.parametrize("distribution", ["Categorical", "mixture"])
    def test_as_many_categories_as_observations(self, distribution):
        with pm.Model() as model:
            p = pm.Normal("p", shape=3)
            if distribution == "Categorical":
                pm.Categorical("y", p, observed=[1, 1, 1])
            else:
                pm.Mixture("y", p, pm.Bernoulli.dist([0, 1, 0]), observed=[1, 1, 1])
        idata = fitted(model, {"p": [[0.2, 0.3, 0.5], [-0.2, 0.7, 0.5]]})
        assert_close(surprisal(idata, model), np.full(3, -np.log(0.15)))


@pytest.mark.parametrize("fault", ["kernel", "rule"])
def test_a_fault_of_the_evaluator_hands_the_graph_to_pytensor(
    rng, monkeypatch, evaluator_mismatches, fault
):
    model, idata, log_density = regression(rng, n=10, draws=20)
    if fault == "kernel":
        monkeypatch.setitem(numpy_ops._BY_HAND, scalar.Log, np.log1p)
    else:
        gather = steps.gather_data
        monkeypatch.setattr(steps, "gather_data", lambda *x: gather(*x)[::-1])
    assert_close(surprisal(idata, model), predictive(log_density))
    assert "'y' disagrees with PyTensor" in evaluator_mismatches.pop().getMessage()


@pytest.mark.parametrize("density", ["predictive", "mean_log"])
def test_one_infinite_draw_does_not_erase_an_outlier(density):
    log_density = np.tile([-30.0, -1, np.inf], (1, 100, 1))
    log_density[0, 0, 0] = np.inf
    idata = idata_from({"log_likelihood": {"y": log_density}})
    with pytest.warns(ps.SurprisalWarning, match=r"1 observations of 'y' is \+inf in some"):
        scores = score(idata, density=density, tail="empirical")
    assert_close(scores["y_surprisal"], [30, 1, -np.inf])
