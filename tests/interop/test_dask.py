"""Consensus on a real cluster of two worker processes."""

import gc
import os
import pickle
import time

import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

from opsplit import ConvergenceWarning, OpsplitError, Problem, Solver, compare, registry, solve
from opsplit.prox import L1, Box, LeastSquares, add_quadratic, from_functions, tilt, translate
from opsplit.schemes import DouglasRachford
from opsplit.stopping import MaxIterations

distributed = pytest.importorskip("distributed")

from dask import delayed  # noqa: E402

from opsplit.interop.dask import on_workers  # noqa: E402


def start(workers):
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        silence_logs=50,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},  # or its health routes would take a fixed port
    )


@pytest.fixture(scope="module")
def client():
    with start(2) as cluster, distributed.Client(cluster, set_as_default=False) as client:
        yield client


def blocks(rows=60, count=4):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((rows * count, 30)) / np.sqrt(rows)
    b = A[:, :5] @ np.arange(1.0, 6.0) + 0.1 * rng.standard_normal(len(A)) / np.sqrt(rows)
    return list(zip(np.split(A, count), np.split(b, count), strict=True))


def whole():
    A, b = (np.concatenate(parts) for parts in zip(*blocks(), strict=True))
    return solve(Problem(LeastSquares(A, b), L1(0.5)))


def place(client, form):
    make = {
        "terms": LeastSquares,
        "delayed": delayed(LeastSquares),
        "futures": lambda A, b: client.submit(LeastSquares, A, b, pure=False),
        "operators": lambda A, b: LeastSquares(aslinearoperator(A), b),
    }[form]
    return on_workers(client, [make(A, b) for A, b in blocks()])


def homes(client):
    """The number of terms that each worker holds, by its process."""
    held = client.run(lambda dask_worker: (os.getpid(), sum(map(bool, dask_worker.state.actors.values()))))
    return dict(held.values())


def eventually(condition):
    deadline = time.monotonic() + 20
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def kill(client, pid):
    (process,) = (nanny.process.process for nanny in client.cluster.workers.values() if nanny.pid == pid)
    client.sync(process.kill)


@pytest.mark.parametrize("form", ["terms", "delayed", "futures", "operators"])
def test_consensus_gives_the_single_machine_solution(client, form):
    result, expected = solve(Problem(*place(client, form), L1(0.5))), whole()
    assert result.converged
    np.testing.assert_allclose(result.solution, expected.solution, atol=1e-6, rtol=0)
    assert result.objective == pytest.approx(expected.objective, rel=1e-8)


def test_a_stand_in_answers_as_its_term_does(client):
    (A, b), x = blocks()[0], np.linspace(-1, 1, 30, dtype=np.float32)
    term = LeastSquares(A, b)
    remote, box = on_workers(client, [term, Box(0, 1)])
    assert remote.properties.shape == (30,)
    assert remote.properties.lipschitz == pytest.approx(term.properties.lipschitz)
    assert remote(x) == pytest.approx(term(x))
    np.testing.assert_allclose(remote.gradient(x), term.gradient(x), rtol=1e-6, strict=True)
    np.testing.assert_allclose(remote.prox(x, 2.0), term.prox(x, 2.0), rtol=1e-6, strict=True)
    assert (np.float64(2) * remote)(x) == (remote * 2)(x) == pytest.approx(2 * term(x))
    assert (box(x), box.properties.indicator, hasattr(box, "gradient")) == (np.inf, True, False)
    with pytest.raises(OpsplitError, match="x has shape"):
        remote.prox(x[:3], 1.0)
    with pytest.raises(OpsplitError, match="cannot be pickled"):
        pickle.dumps(remote)


def test_terms_are_spread_evenly_and_freed_with_their_stand_ins(client):
    gc.collect()
    eventually(lambda: not any(homes(client).values()))
    remote = place(client, "delayed")
    assert list(homes(client).values()) == [2, 2]
    del remote
    gc.collect()
    eventually(lambda: not any(homes(client).values()))


def test_workers_take_their_proxes_at_the_same_time(client, tmp_path):
    def meeting(me, other):
        def prox(x, step):
            (tmp_path / me).touch()
            for _ in range(600):
                if (tmp_path / other).exists():
                    return x.copy()
                time.sleep(0.05)
            raise AssertionError("the other prox never started")

        return from_functions(lambda x: 0.0, prox, convex=True, shape=2)

    problem = Problem(*on_workers(client, [meeting("a", "b"), meeting("b", "a")]), Box(1, 2))
    assert solve(problem, Solver(DouglasRachford(), 1.0, MaxIterations(1))).solution.tolist() == [1, 1]


def test_traffic_does_not_grow_with_the_rows(client, monkeypatch):
    written, write = [], distributed.comm.tcp.TCP.write

    async def counted(self, *arguments, **options):
        written.append(await write(self, *arguments, **options))
        return written[-1]

    monkeypatch.setattr(distributed.comm.tcp.TCP, "write", counted)  # the scheduler is in this process too

    def traffic(rows):
        problem = Problem(*on_workers(client, [LeastSquares(A, b) for A, b in blocks(rows)]), L1(0.5))
        written.clear()
        solve(problem, Solver(DouglasRachford(), 1.0, MaxIterations(20)), record=["objective"])
        return sum(written)

    def transfers():
        return client.run(lambda dask_worker: dask_worker.state.transfer_incoming_count_total)

    before, few, many = transfers(), traffic(60), traffic(6000)
    assert 20 * 4 * 30 * 8 < many < 1.5 * few
    assert transfers() == before  # and nothing went from worker to worker


def test_bad_arguments(client):
    for arguments, message in [
        ((None, [L1()]), "client must be"),
        ((client, L1()), "list of terms"),
        ((client, []), "empty"),
        ((client, [L1(), 3]), r"terms\[1\]"),
        ((client, [delayed(LeastSquares)(np.eye(2), np.ones(3))]), "b has shape"),
        ((client, [delayed(np.ones)(3)]), "What was placed"),
    ]:
        with pytest.raises(OpsplitError, match=message):
            on_workers(*arguments)


@pytest.mark.parametrize("form", ["operators", "delayed", "futures"])
def test_a_run_survives_a_killed_worker(client, form):
    client.wait_for_workers(2, timeout=60)
    gc.collect()
    eventually(lambda: not any(homes(client).values()))
    problem = Problem(*place(client, form), L1(0.5))
    victim = max(held := homes(client), key=held.get)
    result = solve(problem, callback=lambda state: state.iteration == 5 and kill(client, victim))
    assert result.converged
    assert result.iterations > 5
    assert victim not in homes(client)
    np.testing.assert_allclose(result.solution, whole().solution, atol=1e-6, rtol=0)


def test_a_worker_may_die_in_the_middle_of_a_prox(client, tmp_path):
    def prox(x, step):
        if not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return x / 2

    (remote,) = on_workers(client, [from_functions(lambda x: 0.0, prox)])
    assert remote.prox(np.ones(2), 1.0).tolist() == [0.5, 0.5]


def test_losing_the_last_worker_is_an_error_and_not_a_hang():
    with start(1) as cluster, distributed.Client(cluster, set_as_default=False) as client:
        problem = Problem(*on_workers(client, [LeastSquares(A, b) for A, b in blocks()], patience=0.2), L1(0.5))
        cluster.scale(0)
        eventually(lambda: not client.nthreads())
        with pytest.raises(OpsplitError, match="no worker"):
            problem.f.prox(np.zeros(30), 1.0)


@pytest.mark.parametrize("rule", [translate, tilt, add_quadratic, registry.factory("prox", "scaled")])
def test_a_rule_around_a_remote_term_still_applies(client, rule):
    here = [LeastSquares(A, b) for A, b in blocks()]
    local, remote = (
        solve(Problem(*(rule(term, 0.7) for term in terms), L1(0.5))) for terms in (here, on_workers(client, here))
    )
    np.testing.assert_allclose(remote.solution, local.solution, atol=1e-6)


def test_a_scattered_term_that_dies_with_its_worker_leaves_the_result_so_far():
    with start(2) as cluster, distributed.Client(cluster, set_as_default=False) as client:
        scattered = client.scatter([LeastSquares(A, b) for A, b in blocks()], hash=False)
        problem = Problem(*on_workers(client, scattered), L1())
        victim = max(held := homes(client), key=held.get)
        with pytest.warns(ConvergenceWarning, match="scattered data"):
            result = solve(problem, callback=lambda state: state.iteration == 5 and kill(client, victim))
    assert (result.converged, result.iterations) == (False, 5)
    assert np.isfinite(result.solution).all()


@pytest.mark.parametrize("kind", [ValueError, RuntimeError])
def test_a_lost_actor_is_replaced_whichever_error_dask_has_for_it(client, kind):
    class Gone:
        def answer(self, *message):
            raise kind("Worker holding Actor was lost.  Status: error")

    (remote,) = on_workers(client, [Box(0, 1)])
    remote._home._actor = Gone()
    assert remote.prox(np.array([2.0, -1.0]), 1.0).tolist() == [1, 0]


def test_a_results_file_tells_remote_terms_apart(client, tmp_path):
    def study(term):
        problem = Problem(*on_workers(client, [term]), L1(0.5))
        return compare({"p": problem}, {"DR": Solver(DouglasRachford(), 1.0)}, results=tmp_path / "runs").rows()

    first = study(LeastSquares(np.eye(2), [1, 2]))
    assert study(delayed(LeastSquares)(np.eye(2), [1, 2])) == first  # with its time, so it was not run again
    with pytest.raises(OpsplitError, match="another study"):
        study(LeastSquares(np.eye(2), [1, 3]))

    def opaque():
        view = memoryview(b"data")
        return from_functions(lambda x: len(view), lambda x, step: x)

    with pytest.raises(OpsplitError, match="type memoryview"):
        study(delayed(opaque)())
    (tmp_path / "runs").write_text((tmp_path / "runs").read_text().replace('"edition":3,', ""))
    with pytest.raises(OpsplitError, match="did not tell one remote term from another"):
        study(LeastSquares(np.eye(2), [1, 2]))
