"""The tile-by-tile evaluation of each kind of operation, against NumPy."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from fits import assert_close, fitted, predictive, surprisal
from pytensor.sparse import as_sparse, dot, structured_dot
from scipy import special, stats
from scipy.sparse import csc_matrix, csr_matrix

from pymc_surprisal.graph.tiles import planner, program
from pymc_surprisal.utils.parallel import chunks

# All lengths are equal, so that a mixed-up axis cannot give itself away by an error.
N = 4
X = np.random.default_rng(0).normal(size=(N, N))
INDEX = np.array([2, -1, 0, 0])
SPARSE = np.triu(X) * [[1], [0], [1], [1]]


def written(xp, target, index, values, add=False):
    if xp is pt:
        return (pt.inc_subtensor if add else pt.set_subtensor)(pt.as_tensor(target)[index], values)
    result = np.array(target)
    (np.add.at if add else np.ndarray.__setitem__)(result, index, values)
    return result


def sparse_products(xp, v, m):
    if xp is np:
        return SPARSE @ v + SPARSE.T @ m + X @ v
    by_row, by_column = as_sparse(csr_matrix(SPARSE)), as_sparse(csc_matrix(SPARSE.T))
    return dot(by_row, v) + structured_dot(by_column, m) + dot(as_sparse(csr_matrix(X)), v)


# Each takes a library, a vector, a matrix and a vector of integers.
PLANNED = {
    "transpose": lambda xp, v, m, k: m.T + v[:, None],
    "two roles": lambda xp, v, m, k: v[:, None] * v[None, :] - m * m.T,
    "index": lambda xp, v, m, k: v[INDEX] + m[INDEX, INDEX[::-1]] + m[:, INDEX],
    "slices": lambda xp, v, m, k: m[::-1, 1][None] + m[2, ::-1] + v[-1],
    "mask": lambda xp, v, m, k: m[np.eye(N, dtype=bool)[::-1]],
    "index by a parameter": lambda xp, v, m, k: v[k] + m[k, INDEX] + m[:, k - N],
    "reshape": lambda xp, v, m, k: m.reshape((2, 8)).T.reshape((N, N)) + xp.diagonal(m),
    "repeat": lambda xp, v, m, k: xp.repeat(v[:2], 2) + xp.tile(v[2:], 2),
    "products": lambda xp, v, m, k: X @ v + v @ m + (m @ X) @ m + v @ v,
    "batched product": lambda xp, v, m, k: (xp.stack([m, m.T]) @ m)[1],
    "einsum": lambda xp, v, m, k: xp.einsum("ij,kj,k->ik", m, X, v),
    "einsum by row": lambda xp, v, m, k: xp.einsum("ij,ij->i", m, m.T + X),
    "sparse products": lambda xp, v, m, k: sparse_products(xp, v, m),
    "set": lambda xp, v, m, k: (
        written(xp, m, np.s_[1:, 2], v[:3] * 2) * written(xp, X[0], INDEX[:2], v[3])
    ),
    "increment": lambda xp, v, m, k: (
        written(xp, m, INDEX[:3], v, add=True) + written(xp, m, X > 0, 2.0, add=True)
    ),
    "reductions": lambda xp, v, m, k: m.sum(0) * m.max(1)[:, None] + m.prod() - (m * v).min(1),
    "nested sums": lambda xp, v, m, k: (m * (m - m.mean(0)).sum(1)).sum(1),
    "joins": lambda xp, v, m, k: (
        xp.concatenate([m[:1], X[:2], v[None]]) + xp.stack([v[1], 1, v[0], 2])
    ),
    "logic": lambda xp, v, m, k: xp.where((m > 0) & (X > 0) | (v > 1), m, k) + (m > 0).sum(1),
    "integers": lambda xp, v, m, k: k // 2 + k % 3 + k / 2 + (m > 0) * k + xp.clip(m, -0.5, v**2),
    "powers": lambda xp, v, m, k: m**4 - v**3 + (m**2) ** 0.75,
    "broadcast": lambda xp, v, m, k: xp.broadcast_to(v, (N, N)).sum(0) + xp.ones_like(m),
}
COMPILED = {
    "running sum": lambda xp, v, m, k: m.cumsum(axis=1) + v,
    "solve": lambda xp, v, m, k: xp.linalg.solve(m @ m.T + np.eye(N), v) * X,
    "terms in one place": lambda xp, v, m, k: written(xp, m, INDEX, v, add=True),
    "sort": lambda xp, v, m, k: xp.sort(v)[INDEX] + m,
    "scalar index": lambda xp, v, m, k: m[k[0]] + v,
}


def compare(rng, symbolic, numeric):
    with pm.Model() as model:
        v, m = pm.Normal("v", shape=N), pm.Normal("m", shape=(N, N))
        pm.Normal("y", symbolic(v, m, pm.DiscreteUniform("k", 0, N - 1, shape=N)), observed=X)
    draws = {
        "v": rng.normal(size=(N, N)),
        "m": rng.normal(size=(N, N, N)),
        "k": rng.integers(N, size=(N, N)),
    }
    log_density = [
        stats.norm.logpdf(X, numeric(*draw)) for draw in zip(*draws.values(), strict=True)
    ]
    assert_close(surprisal(fitted(model, draws), model), predictive(np.array(log_density)))


@pytest.mark.parametrize(("small", "tile"), [(0, 16), (0, 2**17), (2048, 4)])
@pytest.mark.parametrize("kind", PLANNED)
def test_common_operations_need_no_compilation(rng, monkeypatch, kind, small, tile):
    monkeypatch.setattr(planner, "_SMALL", small)
    monkeypatch.setattr(chunks, "TILE_VALUES", tile)
    monkeypatch.delattr(program, "CompiledPart")
    compare(rng, lambda *x: PLANNED[kind](pt, *x), lambda *x: PLANNED[kind](np, *x))


@pytest.mark.compiled
@pytest.mark.parametrize("kind", COMPILED)
def test_other_operations_are_left_to_pytensor(rng, kind):
    compare(rng, lambda *x: COMPILED[kind](pt, *x), lambda *x: COMPILED[kind](np, *x))


def test_special_functions(rng):
    compare(
        rng,
        lambda v, m, k: (
            pt.special.softmax(m, axis=0)
            + pt.logsumexp(m, axis=1)
            + pt.softplus(900 * v) / 900
            + pt.sigmoid(m)
            + pt.log1mexp(-(m**2))
        ),
        lambda v, m, k: (
            special.softmax(m, axis=0)
            + special.logsumexp(m, axis=1)
            + np.logaddexp(0, 900 * v) / 900
            + special.expit(m)
            + np.log(-np.expm1(-(m**2)))
        ),
    )


def test_a_graph_deeper_than_pythons_stack_allows(rng):
    def chain(xp, v):
        for _ in range(400):
            v = xp.sin(v)
        return v

    compare(rng, lambda v, m, k: chain(pt, v), lambda v, m, k: chain(np, v))


def test_a_loop_over_neighbours_is_planned_in_linear_time(rng, monkeypatch):
    def diffused(xp, v):
        for _ in range(14):
            v = (v[INDEX] + v + v[::-1]) / 3
        return v

    monkeypatch.setattr(planner, "_SMALL", 0)
    compare(rng, lambda v, m, k: diffused(pt, v), lambda v, m, k: diffused(np, v))
