import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest
from comparison.studies import CountsThreads, Exits, dr, lasso, of, shrink, untimed
from threadpoolctl import threadpool_limits

from opsplit import Comparison, Family, Grid, compare
from opsplit.steps import Schedule


def processes(workers=2):
    return ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))


@pytest.fixture(params=["threads", "processes", "dask"])
def executor(request, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    if request.param != "dask":
        with ThreadPoolExecutor(3) if request.param == "threads" else processes() as pool:
            yield pool
        return
    distributed = pytest.importorskip("distributed")
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    }
    cluster = distributed.LocalCluster(n_workers=2, threads_per_worker=1, processes=False, protocol="tcp", **options)
    with cluster, distributed.Client(cluster) as client:
        yield client


def test_an_executor_gives_the_serial_numbers_on_one_blas_thread(executor):
    problems = {"family": Family(lasso, 4), "fixed": lasso(7, 150, 200), "bad": Family(lasso, 1, m=-1)}
    problems["threads"] = of(CountsThreads())
    solvers = {"DR": Grid(dr, step=[0.3, 1], limit=[60])}
    with threadpool_limits(2):
        serial = compare(problems, solvers).rows()
        parallel = compare(problems, solvers, executor=executor).rows()
        assert CountsThreads()(0) == 2
    assert untimed(parallel) == untimed(serial)
    assert [row["objective"] for row in parallel[-2:]] == [1, 1]
    assert [row["problem"] for row in parallel if row["status"] == "error"] == ["bad", "bad"]


def test_only_a_few_runs_wait_at_a_time():
    waiting = []

    class Watched(ThreadPoolExecutor):
        def submit(self, function):
            waiting.append(self._work_queue.qsize())
            return super().submit(lambda: time.sleep(0.002) or function())

    with Watched(2) as pool:
        assert len(compare({"p": Grid(shrink, center=range(40))}, {"DR": dr()}, executor=pool).rows()) == 40
    assert max(waiting) <= 4


def test_what_the_executor_loses_is_reported_and_not_saved(tmp_path):
    solvers = {"DR": dr(), "lambda": dr(Schedule(lambda t: 1.0))}
    with processes(1) as pool:
        rows = compare({"p": shrink()}, solvers, executor=pool, results=tmp_path / "runs").rows()
        assert [row["status"] for row in rows] == ["converged", "error"]
        assert "pickle" in rows[1]["message"]
        assert len(Comparison.load(tmp_path / "runs").rows()) == 1

        rows = compare({"p": shrink(), "fatal": of(Exits())}, {"DR": dr()}, executor=pool).rows()
        assert [row["status"] for row in rows] == ["converged", "error"]
        assert "BrokenProcessPool" in rows[1]["message"]
    resumed = compare({"p": shrink()}, solvers, results=tmp_path / "runs")
    assert [row["status"] for row in resumed.rows()] == ["converged"] * 2
