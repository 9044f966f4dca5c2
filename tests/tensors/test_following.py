"""The variable follows the data, and the user's own code is called with the user's kind of array."""

import copy
import pickle
from dataclasses import dataclass

import numpy as np
import pytest
from devices import fetched, sender

from opsplit import OpsplitError, Problem, Properties, Solver, Variable, Workspace, certify, explain, solve
from opsplit.assembly.start import point_of
from opsplit.core.device import DeviceArray
from opsplit.digests.digester import digest
from opsplit.prox import (
    L1,
    RED,
    Box,
    LeastSquares,
    NonNegative,
    Point,
    Smooth,
    SquaredNorm,
    TotalVariation,
    compose,
    from_denoiser,
    from_functions,
    from_projection,
    separable,
    translate,
)

RNG = np.random.default_rng(0)
A, B, C = (RNG.standard_normal(shape).astype(np.float32) for shape in [(12, 5), 12, 5])
SHRUNK = np.sign(C) * np.maximum(np.abs(C) - 0.3, 0)


def lasso(send=np.array):
    return Problem(LeastSquares(send(A), send(B)), L1(0.5))


def near(value, wanted, tolerance=1e-3):
    return np.allclose(fetched(value), wanted, rtol=0, atol=tolerance)


def test_every_array_of_a_result_is_of_the_kind_of_the_data(host):
    states = []
    error = {"first": lambda state: states.append(state) or state.solution[0]}
    result, plain = solve(lasso(host.send), callback=states.append, record=error), solve(lasso())
    states += [result.state, next(Solver().iterate(lasso(host.send)))]
    arrays = [result.solution, *result.duals, *result.certificate.duals]
    assert all(
        map(host.holds, [*arrays, *(array for s in states for array in (s.x, s.y, s.z, s.x_before, s.solution))])
    )
    assert fetched(result.solution).dtype == np.float32
    assert np.array_equal(fetched(result.solution), plain.solution)
    assert result.history["first"][-1] == pytest.approx(plain.solution[0], abs=1e-4)
    assert str(explain(lasso(host.send))) == str(explain(lasso()))


def test_a_result_is_certified_pickled_and_gone_on_from(host):
    problem = Problem(compose(L1(), host.send(A), host.send(B)), SquaredNorm())
    result = pickle.loads(pickle.dumps(solve(problem)))
    certificate = certify(problem, result.solution, result.certificate.duals)
    assert certificate.optimality < 1e-3
    assert all(map(host.holds, [result.solution, *certificate.duals]))
    assert problem(result.solution) == pytest.approx(result.objective)
    for x0 in (result, result.state, result.solution):
        again = solve(problem, x0=x0)
        assert host.holds(again.solution)
        assert near(again.solution, fetched(result.solution))
    assert solve(problem, x0=result).iterations < result.iterations


def test_the_proof_of_infeasibility_and_an_interrupted_result_are_in_kind(host):
    with pytest.warns(UserWarning, match="infeasible"):
        result = solve(Problem(compose(Point(host.send(B)), host.send(A)), NonNegative()))
    assert result.farkas
    assert all(map(host.holds, result.farkas))
    with pytest.raises(ZeroDivisionError) as caught:
        solve(lasso(host.send), callback=lambda _: 1 / 0)
    assert host.holds(caught.value.result.solution)


def test_one_tensor_is_enough_and_numpy_data_are_constants(host):
    wanted = solve(lasso()).solution
    for result in (
        solve(Problem(LeastSquares(A, host.send(B)), L1(0.5))),
        solve(Problem(LeastSquares(A, B), 2 * L1(host.send(0.25)))),
        solve(lasso(), x0=host.send(C)),
        solve(lasso(host.send), x0=np.zeros(5)),
        solve(lasso(host.send), x0=solve(lasso())),
    ):
        assert host.holds(result.solution)
        assert fetched(result.solution).dtype == np.float32
        assert near(result.solution, wanted)


def test_weights_alone_set_the_precision(host):
    result = solve(Problem(L1(host.send(np.abs(C))), Box(1, 2)))
    assert fetched(result.solution).dtype == np.float32


def test_jax_gives_64_bits_only_when_told_to(jax):
    problem = Problem(LeastSquares(A.astype(float), jax.numpy.array(B)), L1(0.5))
    assert solve(problem).solution.dtype == np.float32
    with jax.enable_x64(True):
        assert solve(problem).solution.dtype == np.float64


def test_the_start_of_a_problem_on_a_device_is_there(device):
    problem = Problem(SquaredNorm(1.0, device.send(C)), L1())
    for x0 in (None, np.ones(5), device.send(C)):
        start = point_of(problem, x0, "x0")
        assert isinstance(start, DeviceArray)
        assert start.dtype == np.float32
        assert device.holds(start.array)


def test_two_devices_are_refused_by_name():
    xp = pytest.importorskip("array_api_strict")
    here, there = xp.asarray(C), sender("strict")(np.abs(C))
    with pytest.raises(
        OpsplitError, match=r"center of term 1, SquaredNorm.*CPU.*op\.weight of term 2, Scaled.*device1"
    ):
        Problem(SquaredNorm(1.0, here), 2 * L1(there))
    with pytest.raises(OpsplitError, match=r"center of term 1.*but x0 is .*device1"):
        solve(Problem(SquaredNorm(1.0, here)), x0=there)


def test_two_libraries_are_refused_by_name(torch, jax):
    with pytest.raises(OpsplitError, match=r"A of term 1, .* is torch on cpu, but b of term 1, .* is jax on cpu"):
        Problem(LeastSquares(torch.tensor(A), jax.numpy.array(B)))
    with pytest.raises(OpsplitError, match=r"denoise of term 2, .* is torch"):
        Problem(SquaredNorm(1.0, jax.numpy.array(C)), from_denoiser(torch.nn.Linear(5, 5)))


def test_named_unknowns_are_in_kind(host):
    u, t = Variable("u", 5, np.float32), Variable("t", (), np.float32)

    def problem(send):
        return Problem(compose(SquaredNorm(), t + u @ send(A.T) - send(B)), compose(L1(), u / send(1 + C**2)))

    result, plain = solve(problem(host.send), x0={u: host.send(C)}), solve(problem(np.array))
    values = problem(host.send).unpack(result.solution)
    assert all(map(host.holds, [result[u], result["t"], *values.values(), *result.duals]))
    assert near(result[u], plain[u])
    assert near(values["t"], plain[t])
    assert problem(host.send)(values) == pytest.approx(plain.objective, rel=1e-4)
    assert certify(problem(host.send), values, result.certificate.duals).optimality < 1e-3
    assert near(solve(Problem(compose(SquaredNorm(), u - 1)), x0=result)[u], 1)
    assert host.holds(solve(Problem(compose(SquaredNorm(), u - 1)), x0=result)[u])


def test_a_problem_is_copied_and_recognised_without_its_graph(torch):
    b = 2 * torch.tensor(B, requires_grad=True)
    problem = Problem(LeastSquares(A, b), L1(0.5))
    for other in (copy.deepcopy(problem), pickle.loads(pickle.dumps(problem))):
        assert other == problem
        assert torch.equal(solve(other).solution, solve(problem).solution)
    assert digest(problem) == digest(Problem(LeastSquares(A, 2 * B), L1(0.5)))


def test_data_on_a_device_are_compared_and_recognised(device):
    term = SquaredNorm(1.0, device.send(C))
    assert term == SquaredNorm(1.0, device.send(C)) != SquaredNorm(1.0, device.send(2 * C))
    assert digest(term) == digest(SquaredNorm(1.0, C))


class Code:
    """A user's functions for 0.3‖x‖₁ and ½‖x − C‖², which fail on any other kind of array."""

    def __init__(self, kind):
        self.kind, self.calls = kind, 0

    def seen(self, x):
        assert self.kind.holds(x)
        assert fetched(x).dtype == np.float32
        self.calls += 1
        return fetched(x)

    def norm(self, x):
        return self.kind.send(0.3 * np.abs(self.seen(x)).sum())

    def shrink(self, x, step):
        x = self.seen(x)
        return self.kind.send(np.sign(x) * np.maximum(np.abs(x) - np.float32(0.3 * step), 0))

    def square(self, x):
        return self.kind.send(((self.seen(x) - C) ** 2).sum() / 2)

    def gradient(self, x):
        return self.kind.send(self.seen(x) - C)


@dataclass
class Own:
    code: Code
    properties = Properties(convex=True)

    def __call__(self, x):
        return self.code.norm(x)

    def prox(self, x, step):
        return self.code.shrink(x, step)


class WithWorkspace(Own):
    def workspace(self):
        return Workspace(self.code.shrink)


class Subclass(L1):
    def __init__(self, code):
        super().__init__(0.3)
        self.code = code

    def prox(self, x, step):
        self.code.seen(x)
        return super().prox(x, step)


NORMS = {
    "class": Own,
    "workspace": WithWorkspace,
    "subclass": Subclass,
    "functions": lambda code: from_functions(code.norm, code.shrink, convex=True),
    "in a rule": lambda code: 0.5 * separable(2 * translate(Own(code), 0), blocks=[5]),
    "behind a map": lambda code: compose(Own(code), np.eye(5, dtype=np.float32)[::-1]),
}


@pytest.mark.parametrize("name", NORMS)
def test_a_term_of_the_users_gets_the_users_arrays(host, name):
    code = Code(host)
    problem = Problem(SquaredNorm(1.0, host.send(C)), NORMS[name](code))
    result = pickle.loads(pickle.dumps(solve(problem)))
    assert result.converged
    assert code.calls
    assert near(result.solution, SHRUNK)
    assert problem(result.solution) == pytest.approx(result.objective, rel=1e-5)
    assert certify(problem, result.solution, result.certificate.duals).optimality < 1e-3


@pytest.mark.parametrize("name", ["functions", "in a rule"])
def test_so_it_does_in_one_prox(kind, name):
    op = translate(Own(Code(kind)), 0) if name == "in a rule" else NORMS[name](Code(kind))
    assert kind.holds(answer := op.prox(kind.send(C), 1.0))
    assert near(answer, SHRUNK, 1e-6)
    assert op(kind.send(C)) == pytest.approx(0.3 * np.abs(C).sum())


def test_so_do_gradients_projections_and_denoisers(host):
    code, start = Code(host), host.send(0 * C)
    smooth = Smooth(code.square, code.gradient, 1.0, convex=True)
    assert near(solve(Problem(smooth, L1(0.3)), x0=start).solution, SHRUNK)
    positive = from_projection(lambda x: host.send(np.maximum(code.seen(x), 0)), convex=True)
    assert near(solve(Problem(smooth, positive), x0=start).solution, np.maximum(C, 0))
    assert near(solve(Problem(SquaredNorm(1.0, host.send(C)), from_denoiser(code.shrink))).solution, SHRUNK)
    by_denoising = solve(Problem(SquaredNorm(1.0, host.send(C)), RED(lambda x: host.send(code.seen(x) / 2))))
    assert near(by_denoising.solution, C / 1.5)


def test_so_does_a_term_around_an_expression(host):
    u = Variable("u", 5, np.float32)
    term = compose(Own(Code(host)), u)
    result = solve(Problem(compose(SquaredNorm(), u - host.send(C)), term))
    assert near(result[u], SHRUNK)
    assert term({u: result[u]}) == pytest.approx(0.3 * np.abs(SHRUNK).sum(), rel=1e-3)


def test_the_tensors_of_a_users_term_are_data(torch):
    class Fit:
        def __init__(self, A, b):
            self.A, self.b = A, b
            self.properties = Properties(convex=True, shape=A.shape[1:], dtype=A.dtype)

        def __call__(self, x):
            return ((self.A @ x - self.b) ** 2).sum() / 2

        def prox(self, x, step):
            return torch.linalg.solve(torch.eye(5) + step * self.A.T @ self.A, x + step * self.A.T @ self.b)

    result = solve(Problem(Fit(torch.tensor(A), torch.tensor(B, requires_grad=True)), TotalVariation(0.5, shape=5)))
    assert result.solution.dtype == torch.float32
    assert near(result.solution.detach(), solve(Problem(LeastSquares(A, B), TotalVariation(0.5, shape=5))).solution)
