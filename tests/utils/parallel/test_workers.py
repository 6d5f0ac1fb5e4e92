"""Threads and a cluster give the same scores, and leave nothing behind."""

import _thread
import os
import signal
import threading
import time
import tracemalloc
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import psutil
import pymc as pm
import pytest
import xarray as xr
from fits import around, arviz_loo, assert_close, fitted, idata_from, regression, score, surprisal
from scipy import stats
from threadpoolctl import threadpool_info, threadpool_limits

from pymc_surprisal.pipeline import options
from pymc_surprisal.stats.over_draws.accumulators import LeaveOneOut
from pymc_surprisal.utils.parallel import chunks, workers
from pymc_surprisal.utils.parallel.workers import Workers


def our_threads():
    return [thread for thread in threading.enumerate() if "pymc_surprisal" in thread.name]


@pytest.fixture
def small_tiles(monkeypatch):
    monkeypatch.setattr(chunks, "TILE_VALUES", 400)
    monkeypatch.setattr(chunks, "TILES_PER_TASK", 2)


def on_progress(monkeypatch, action):
    @contextmanager
    def progress_bar(show, title):
        yield action

    monkeypatch.setattr(options, "progress_bar", progress_bar)


def test_the_progress_bar_shows_only_when_asked(rng, monkeypatch):
    from pymc.progress_bar import rich_progress

    bars, make = [], rich_progress.CustomProgress
    monkeypatch.setattr(
        rich_progress, "CustomProgress", lambda *a, **kw: bars.append(make(*a, **kw)) or bars[-1]
    )
    model, idata, _ = regression(rng)
    surprisal(idata, model)
    assert not bars
    surprisal(idata, model, progressbar=True)
    [task] = bars[0].tasks
    assert (task.description, task.percentage) == ("Scoring y", 100)


def test_threads_run_with_one_blas_thread_and_restore_it():
    def blas_threads(*_):
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    workers._blas.cache_clear()  # Other tests may have loaded a BLAS since it was filled.
    with threadpool_limits(3, user_api="blas"):
        if blas_threads() != {3}:
            pytest.skip("needs a BLAS whose threads can be set")
        assert list(Workers(2, None, None).silent().run(blas_threads, [0], "")) == [{1}]
        assert blas_threads() == {3}


@pytest.fixture
def ctrl_c():
    """A background job starts with SIGINT ignored, and then `interrupt_main` does nothing."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("ctrl_c")
def test_ctrl_c_stops_the_work_and_leaves_no_thread(rng, monkeypatch):
    monkeypatch.setattr(chunks, "TILE_VALUES", 400)
    monkeypatch.setattr(chunks, "TILES_PER_TASK", 1000)
    model, idata, _ = regression(rng, n=2000)
    start, tiles = LeaveOneOut.start, []

    def slow_start(self, tile):
        tiles.append(len(tile))
        if len(tiles) == 5:
            _thread.interrupt_main()
        time.sleep(0.01)
        return start(self, tile)

    monkeypatch.setattr(LeaveOneOut, "start", slow_start)
    with pytest.raises(KeyboardInterrupt):
        score(idata, model, cores=2)
    assert not our_threads()
    assert sum(tiles) < 1000, "the tasks under way were not abandoned"


def test_the_draws_by_observations_array_is_never_built(rng):
    n, y = 20_000, rng.normal(size=20_000)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), observed=y)
    idata = fitted(model, {"mu": around(rng, 0.0, 0.01, draws=2000)})
    tracemalloc.start()
    score(idata, model, cores=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * n * 2000 / 4


def test_what_cannot_fit_is_refused_with_its_size(rng, monkeypatch):
    model, idata, _ = regression(rng)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=100))
    with pytest.raises(MemoryError, match=r"would need about .* GB"):
        score(idata, model)


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        cluster.get_client() as client,
    ):
        yield client


def assert_idle(client):
    def leftovers(dask_scheduler):
        plugins = [name for name in dask_scheduler.worker_plugins if "surprisal" in name]
        return plugins + list(dask_scheduler.tasks)

    for _ in range(200):  # Releasing a task is a message that nobody waits for.
        if not (left := client.run_on_scheduler(leftovers)):
            break
        time.sleep(0.05)
    assert not left


@pytest.mark.usefixtures("small_tiles")
class TestOnACluster:
    def test_scores_equal_the_local_ones(self, rng, client, monkeypatch):
        model, idata, log_density = regression(rng)
        options = {"standardize": True, "residuals": True}
        local, shares = score(idata, model, **options), []
        on_progress(monkeypatch, shares.append)
        xr.testing.assert_allclose(score(idata, model, client=client, **options), local, rtol=1e-12)
        assert 0 < shares[0] < shares[1] < shares[-1] == 1
        stored = idata_from({"log_likelihood": {"y": log_density[None]}})
        assert_close(
            surprisal(stored, None, density="loo", client=client), arviz_loo(log_density)[0]
        )
        assert_idle(client)

    @pytest.mark.compiled
    def test_a_compiled_part_and_a_seed(self, rng, client):
        y = rng.normal(size=(5, 4))
        with pm.Model(coords={"unit": range(5), "time": range(4)}) as model:
            pm.Normal(
                "y", pm.Normal("steps", dims="time").cumsum(), observed=y, dims=("unit", "time")
            )
        steps = around(rng, np.zeros(4), draws=20)
        idata, options = (
            fitted(model, {"steps": steps}),
            {"density": "predictive", "joint": "time", "random_seed": 1},
        )
        remote = score(idata, model, client=client, **options)
        xr.testing.assert_allclose(remote, score(idata, model, **options), rtol=1e-12)
        density = stats.norm.pdf(y, steps.cumsum(axis=1)[:, None]).prod(axis=2).mean(axis=0)
        assert_close(remote["y_surprisal"], -np.log(density))

    def test_a_worker_restarted_midway(self, rng, client, monkeypatch):
        model, idata, log_density = regression(rng, n=200)
        before, restarted = set(client.run(os.getpid).values()), []

        def restart(share):
            if share > 0.2 and not restarted:
                restarted.append(next(iter(client.nthreads())))
                client.restart_workers(restarted)

        on_progress(monkeypatch, restart)
        result = surprisal(idata, model, density="loo", client=client)
        assert_close(result, arviz_loo(log_density)[0])
        assert len(set(client.run(os.getpid).values()) - before) == 1

    def test_a_worker_lost_while_the_job_is_sent(self, rng, client, monkeypatch):
        model, idata, log_density = regression(rng)
        register, losses = client.register_plugin, [ConnectionResetError()]

        def register_and_lose(*args, **kwargs):
            register(*args, **kwargs)
            if losses:
                raise losses.pop()

        monkeypatch.setattr(client, "register_plugin", register_and_lose)
        result = surprisal(idata, model, density="loo", client=client)
        assert_close(result, arviz_loo(log_density)[0])
        assert not losses
        assert_idle(client)

    def test_a_workers_error_arrives_with_its_cause(self, client):
        with pm.Model() as model:
            pm.Normal(
                "y", pm.Normal("mu", shape=2)[pm.Poisson("k", 1, shape=3)], observed=[0, 1, 2]
            )
        idata = fitted(model, {"mu": np.zeros((4, 2)), "k": np.arange(12).reshape(4, 3) // 6 * 7})
        with pytest.raises(IndexError, match="index 7 is out of bounds"):
            surprisal(idata, model, client=client)
        assert_idle(client)

    def test_ctrl_c_leaves_no_task(self, rng, client, monkeypatch):
        def interrupt(share):
            raise KeyboardInterrupt

        model, idata, _ = regression(rng)
        on_progress(monkeypatch, interrupt)
        with pytest.raises(KeyboardInterrupt):
            surprisal(idata, model, client=client)
        assert_idle(client)
