"""The linear system of the gradient: where it is singular, badly scaled, on a kink, or known only by products."""

import numpy as np
import pytest
from scipy import fft, ndimage, sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from opsplit import NoGradientError, Problem, Variable, nonlinear_map, sensitivity, solve
from opsplit.differentiation import krylov
from opsplit.prox import (
    L1,
    RED,
    Affine,
    Box,
    HalfSpace,
    Inequalities,
    LeastSquares,
    Linear,
    Nuclear,
    Simplex,
    Smooth,
    Sphere,
    SquaredNorm,
    TotalVariation,
    compose,
    from_denoiser,
)

seeds = pytest.mark.parametrize("seed", range(3))


def normal(seed):
    return np.random.default_rng(seed).standard_normal


def gradient(problem, v, *path, **options):
    result = solve(problem, **options)
    assert result.converged
    found = sensitivity(problem, result, v)
    for key in path:
        found = found[key]
    return found


def assert_matches_differences(make, value, v, *path, step=1e-5, within=1e-4, tol=None, tight=1e-12, **options):
    """Compare with central differences of tight solves, along a direction that scales each entry of the argument."""
    direction = np.abs(value) * np.random.default_rng(9).uniform(-0.5, 1, np.shape(value))
    ours = np.vdot(gradient(make(value), v, *path, tol=tol, **options), direction).real
    ends = [solve(make(value + h * direction), tol=tight, max_iterations=50_000, **options) for h in (step, -step)]
    assert all(end.converged for end in ends)
    expected = np.vdot(v, ends[0].solution - ends[1].solution).real / (2 * step)
    assert expected != 0
    assert ours == pytest.approx(expected, rel=within, abs=0)


def assert_close(found, expected, within=1e-6):
    assert np.linalg.norm(found - expected) <= within * np.linalg.norm(expected)


def blur(side, width=1.0):
    def apply(x):
        return ndimage.gaussian_filter(x.reshape(side, side), width, mode="wrap").ravel()

    return LinearOperator((side**2, side**2), apply, apply, dtype=float)


def picture(side, seed):
    return np.kron(np.random.default_rng(seed).random((4, 4)), np.ones((side // 4, side // 4)))


def duplicated(seed):
    """A lasso whose first two columns are the same, and active."""
    draw = normal(seed)
    A = draw((30, 8))
    A[:, 1] = A[:, 0]
    return A, 3 * A[:, 0] + A[:, 2] + 0.1 * draw(30)


# Solutions that are not unique along v


@seeds
@pytest.mark.parametrize("start", [None, "vertex", "inside"])
def test_duplicate_columns_have_no_gradient_for_one_of_them(seed, start):
    A, b = duplicated(seed)
    problem = Problem(LeastSquares(A, b), L1(2.0))
    x0 = solve(problem, tol=1e-13).solution.copy()
    x0[:2] = x0[:2].sum() * np.array([1, 0] if start == "vertex" else [0.3, 0.7])
    with pytest.raises(NoGradientError, match="is not unique along v"):
        gradient(problem, np.eye(8)[0], x0=start and x0)


@pytest.mark.parametrize("share", [1e-2, 1e-4])
def test_a_small_part_of_v_along_a_flat_direction_is_found(share):
    A, b = duplicated(0)
    with pytest.raises(NoGradientError, match="is not unique along v"):
        gradient(Problem(LeastSquares(A, b), L1(2.0)), A.T @ b * (1 + share * np.eye(8)[0]))


@seeds
def test_an_optimal_face_has_no_gradient(seed):
    draw = normal(seed)
    G = draw((30, 4))
    with pytest.raises(NoGradientError, match="is not unique along v"):
        gradient(Problem(Linear(-G[0]), Inequalities(G, upper=np.r_[0.1, np.ones(29)])), draw(4))


@pytest.mark.parametrize("size", [3, 10, 200])
@pytest.mark.parametrize("other", [1, 2])
def test_a_corner_of_an_optimal_face_of_a_simplex_has_no_gradient(size, other):
    costs, corner = 2 + np.random.default_rng(0).random(size), np.eye(size)[0]
    costs[[0, other]] = 1
    with pytest.raises(NoGradientError, match="is not unique along v"):
        gradient(Problem(Linear(costs), Simplex()), corner, x0=corner)


@seeds
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, aslinearoperator, np.float32])
def test_an_underdetermined_fit_has_no_gradient(seed, form):
    draw = normal(seed)
    with pytest.raises(NoGradientError, match="is not unique along v"):
        gradient(Problem(LeastSquares(form(draw((5, 9))), draw(5))), draw(9))


def test_a_large_underdetermined_operator_has_no_gradient():
    side, draw = 48, normal(0)
    A = aslinearoperator(sparse.eye_array(side**2, format="csr")[::3]) @ blur(side)
    with pytest.raises(NoGradientError, match="is not unique along v"):
        gradient(Problem(LeastSquares(A, draw(A.shape[0]))), draw(side**2))


@pytest.mark.parametrize("x0", [None, 2.0, 2.5, 4.0])
def test_a_flat_median_has_no_gradient(x0):
    problem = Problem(compose(L1(), np.ones((4, 1)), [1.0, 2.0, 4.0, 8.0]))
    with pytest.raises(NoGradientError, match="is not unique along v"):
        gradient(problem, [1.0], x0=x0 and [x0])


def factorisation(M):
    U, V = Variable("U", (6, 2)), Variable("V", (2, 5))
    terms = compose(SquaredNorm(), U @ V - M), compose(SquaredNorm(0.1), U), compose(SquaredNorm(0.1), V)
    return Problem(*terms), U, V


@seeds
@pytest.mark.parametrize("tol", [None, 1e-5])
def test_one_of_two_factors_has_no_gradient(seed, tol):
    draw = normal(seed)
    problem, U, V = factorisation(draw((6, 5)))
    with pytest.raises(NoGradientError, match="is not unique along v"):
        gradient(problem, {U: draw((6, 2))}, x0={U: draw((6, 2)), V: draw((2, 5))}, tol=tol)


# Other refusals


@pytest.mark.parametrize("size", [3, 1500])
def test_a_saddle_on_a_sphere_has_no_gradient(size):
    problem = Problem(SquaredNorm(np.arange(1.0, size + 1)), Sphere(1.0))
    with pytest.raises(NoGradientError, match="no strict local minimum"):
        gradient(problem, 1.0 * (np.arange(size) == 0), x0=1.0 * (np.arange(size) == 1))


@pytest.mark.parametrize("size", [5, 3000])
def test_a_saddle_of_a_nonlinear_fit_has_no_gradient(size):
    """The first entry stays at 0, where (x² − 1)² has a maximum."""
    square = nonlinear_map(np.square, lambda x, v: 2 * x * v, like=np.ones(size))
    problem = Problem(compose(SquaredNorm(), square, np.linspace(1, 2, size)), SquaredNorm(0.01))
    with pytest.raises(NoGradientError, match="no strict local minimum"):
        gradient(problem, np.ones(size), x0=np.r_[0.0, np.ones(size - 1)])


def test_a_linear_solve_that_stalls_says_so(monkeypatch):
    monkeypatch.setattr(krylov, "_RESTART", 1)
    B = blur(48, 2.0)
    problem = Problem(LeastSquares(B, B @ picture(48, 0).ravel()), SquaredNorm(1e-5))
    with pytest.raises(NoGradientError, match="could not be solved"):
        gradient(problem, normal(0)(48**2))


# Singular systems that have a solution


@seeds
def test_the_fit_of_duplicate_columns_has_a_gradient(seed):
    A, b = duplicated(seed)
    assert_matches_differences(lambda b: Problem(LeastSquares(A, b), L1(2.0)), b, A.T @ normal(5)(30), 0, "b")


@seeds
def test_the_fit_of_dependent_columns_is_a_projection(seed):
    draw = normal(seed)
    A, r = draw((20, 3)) @ draw((3, 6)), draw(20)
    assert_close(gradient(Problem(LeastSquares(A, draw(20))), A.T @ r, 0, "b"), A @ np.linalg.pinv(A, 1e-10) @ r)


@seeds
@pytest.mark.parametrize(("tol", "within"), [(None, 1e-5), (1e-5, 1e-2)])
def test_the_product_of_two_factors_has_a_gradient(seed, tol, within):
    draw = normal(seed)
    M, G, D = draw((3, 6, 5))
    problem, U, V = factorisation(M)
    result = solve(problem, x0={U: draw((6, 2)), V: draw((2, 5))}, tol=tol)
    found = sensitivity(problem, result, {U: G @ result[V].T, V: result[U].T @ G})[0]["K"][0]

    def product(M):
        left, values, right = np.linalg.svd(M)
        return left[:, :2] * (values[:2] - 0.1) @ right[:2]

    expected = np.vdot(G, product(M + 1e-6 * D) - product(M - 1e-6 * D)) / 2e-6
    assert np.vdot(found, D) == pytest.approx(expected, rel=within)


@seeds
def test_redundant_equations(seed):
    draw = normal(seed)
    E, v = draw((3, 8)), draw(8)
    twice = np.vstack([E, E[0] + E[1], E[2]])
    problem = Problem(SquaredNorm(1.0, draw(8)), Affine(twice, twice @ draw(8)), Box(-100, 100))
    assert_close(gradient(problem, v, 0, "center"), v - np.linalg.pinv(E) @ E @ v)


@seeds
@pytest.mark.parametrize("isotropic", [True, False])
def test_total_variation_has_many_duals(seed, isotropic):
    y, v = picture(16, seed) + 0.1 * normal(seed)((16, 16)), normal(7)((16, 16))

    def make(weight):
        return Problem(SquaredNorm(1.0, y), TotalVariation(weight, isotropic=isotropic))

    assert_matches_differences(make, 0.1 + 0.05 * picture(16, 5), v, 1, "weight", tol=1e-11)


@seeds
def test_the_flat_regions_of_a_large_picture_have_multipliers(seed):
    """With pins and doubled links. The gradient for b is μ, and it is tested along changes that keep the regions."""
    side, draw = 36, normal(seed)
    step = sparse.eye_array(side - 1, side, k=1) - sparse.eye_array(side - 1, side)
    D = sparse.vstack([sparse.kron(step, sparse.eye_array(side)), sparse.kron(sparse.eye_array(side), step)])
    K = sparse.vstack([D, -0.5 * D.tocsr()[::3], 0.3 * sparse.eye_array(side**2)], format="csr")
    y, v = (picture(side, seed) - 0.4).ravel() + 0.1 * draw(side**2), draw(side**2)
    problem = Problem(SquaredNorm(1.0, y), compose(L1(0.2), K, np.zeros(K.shape[0])))
    result = solve(problem, tol=1e-11)
    assert (np.abs(result.solution) < 1e-9).any()
    found = sensitivity(problem, result, v)
    assert_close(found[0]["center"] + K.T @ found[1]["b"], v)  # a shift of y and b together shifts the solution


# Vertices, zeros, interiors and kinks


@seeds
@pytest.mark.parametrize("spread", [0, 4])
def test_the_vertex_of_a_linear_program_moves_with_its_active_rows(seed, spread):
    draw = normal(seed)
    columns, rows = 10 ** (spread * np.linspace(-1, 1, 5)), 10 ** (spread / 2 * np.linspace(-1, 1, 40))
    G, c, v = draw((40, 5)), draw(5), draw(5)
    problem = Problem(Linear(c * columns), Inequalities(rows[:, None] * G * columns, upper=rows))
    result = solve(problem)
    active = np.argsort(G @ (columns * result.solution))[-5:]
    expected = np.zeros(40)
    expected[active] = np.linalg.solve(G[active].T, v)
    assert_close(rows * sensitivity(problem, result, v * columns)[1]["upper"], expected)


def test_a_zero_solution_stays_zero():
    draw = normal(0)
    problem = Problem(LeastSquares(draw((10, 20)), draw(10)), L1(100.0))
    assert not gradient(problem, draw(20), 0, "b").any()


def test_a_solution_that_is_zero_by_chance_moves():
    draw = normal(0)
    A, v = draw((10, 4)), draw(4)
    problem = Problem(LeastSquares(A, np.zeros(10)), Box(-1, 1), Inequalities(draw((3, 4)), upper=1.0))
    assert_close(gradient(problem, v, 0, "b"), np.linalg.pinv(A).T @ v)


def test_a_flat_picture_moves_with_its_mean():
    y, v = normal(0)((2, 12, 12))
    problem = Problem(SquaredNorm(1.0, y), TotalVariation(50.0))
    assert_close(gradient(problem, v, 0, "center"), np.full((12, 12), v.mean()))


@seeds
def test_an_interior_solution_ignores_the_constraints(seed):
    draw = normal(seed)
    A, v = draw((20, 6)), draw(6)
    problem = Problem(LeastSquares(A, draw(20)), Box(-50, 50), Inequalities(draw((9, 6)), upper=1e3))
    assert_close(gradient(problem, v, 0, "b"), np.linalg.pinv(A).T @ v)


@pytest.mark.parametrize("term", [L1(1.0), Box(upper=1.0)])
def test_a_kink_gives_the_derivative_on_one_of_its_sides(term):
    found = gradient(Problem(SquaredNorm(1.0, [1.0, 3.0, 0.5]), term), np.ones(3), 0, "center")
    assert min(abs(found[0]), abs(found[0] - 1)) < 1e-6
    assert found[1:] == pytest.approx([1, 0] if isinstance(term, L1) else [0, 1], abs=1e-6)


# Data as users have them


@seeds
def test_a_lasso_in_raw_units(seed):
    draw = normal(seed)
    units = 10.0 ** np.arange(-3, 7)
    A = (draw((60, 10)) + 3) * units
    b, v = 1e4 * (A / units @ draw(10) + draw(60)), draw(10) * units
    problem = Problem(LeastSquares(A, b), L1(1e5 * units))
    result = solve(problem)
    on = result.solution != 0
    assert_close(sensitivity(problem, result, v)[0]["b"], np.linalg.pinv((A / units)[:, on]).T @ (v / units)[on])


@seeds
@pytest.mark.parametrize("other", [[], [Box(-1e15, 1e15)], [L1(1e-9)]])
def test_nearly_dependent_columns(seed, other):
    draw = normal(seed)
    t = draw(50)
    A = np.column_stack([np.ones(50), 1e7 + t, draw(50)])
    centred = np.column_stack([np.ones(50), A[:, 1] - 1e7, A[:, 2]])
    found = gradient(Problem(LeastSquares(A, 2 * t + draw(50)), *other), [0.0, 1.0, 1.0], 0, "b")
    assert_close(found, np.linalg.pinv(centred)[1:].sum(axis=0), 1e-5)


@seeds
@pytest.mark.parametrize("level", [0, 1e6])
def test_a_robust_fit_far_from_zero_moves_with_the_points_on_it(seed, level):
    draw = normal(seed)
    A = np.column_stack([np.ones(41), draw((41, 3))])
    b, v = level + draw(41), draw(4)
    problem = Problem(compose(L1(), A, b))
    result = solve(problem)
    on = np.argsort(np.abs(A @ result.solution - b))[:4]
    expected = np.zeros(41)
    expected[on] = np.linalg.solve(A[on].T, v)
    assert_close(sensitivity(problem, result, v)[0]["b"], expected, 1e-4)


@seeds
def test_data_in_32_bits(seed):
    draw = normal(seed)
    A, b, v = (draw(shape).astype(np.float32) for shape in [(30, 60), 30, 60])
    problem = Problem(LeastSquares(A, b), L1(3.0))
    result = solve(problem)
    on = result.solution != 0
    assert_close(sensitivity(problem, result, v)[0]["b"], np.linalg.pinv(A[:, on].astype(float)).T @ v[on], 1e-4)


def test_a_picture_in_32_bits():
    y, v = picture(48, 0) + 0.1 * normal(0)((48, 48)), picture(48, 1)
    single, double = (
        gradient(Problem(SquaredNorm(1.0, y.astype(dtype)), TotalVariation(0.1)), v, 0, "center", tol=tol)
        for dtype, tol in [(np.float32, None), (float, 1e-10)]
    )
    assert_close(single, double, 0.03)


def test_entries_far_below_the_largest_are_not_taken_for_zeros():
    units = np.logspace(-3, 7, 11)
    problem = Problem(SquaredNorm(1.0, 2.5 * units), L1(np.minimum(units, 1)))
    assert gradient(problem, np.ones(11), 0, "center") == pytest.approx(np.ones(11), rel=1e-5)


# Terms that take a step for each entry, and are not separable


@seeds
def test_a_convex_function_of_the_users_couples_its_entries(seed):
    draw = normal(seed)
    A, M, v = draw((20, 6)), draw((3, 6)), draw(6)
    own = Smooth(lambda x: np.cosh(M @ x).sum(), lambda x: M.T @ np.sinh(M @ x), convex=True)
    problem = Problem(LeastSquares(A, draw(20)), own)
    result = solve(problem)
    hessian = A.T @ A + M.T * np.cosh(M @ result.solution) @ M
    assert_close(sensitivity(problem, result, v)[0]["b"], A @ np.linalg.solve(hessian, v))


@seeds
@pytest.mark.parametrize("constraint", [Simplex(), HalfSpace(np.arange(1.0, 9.0), -20.0)])
def test_a_projection_couples_its_entries(seed, constraint):
    draw = normal(seed)
    A = draw((20, 8)) * np.logspace(-1, 1, 8)
    assert_matches_differences(lambda b: Problem(LeastSquares(A, b), constraint), draw(20), draw(8), 0, "b")


# Blocks that are known only by products


def test_deblurring_with_total_variation():
    B = blur(48, 0.7)
    b = B @ picture(48, 0).ravel() + 0.05 * normal(0)(48**2)

    def make(b):
        return Problem(LeastSquares(B, b), TotalVariation(0.01, shape=(48, 48)))

    assert_matches_differences(make, b, picture(48, 1), 0, "b", tol=1e-10, tight=1e-11, within=1e-3)


def test_complex_fourier_samples_with_a_sparse_transform():
    side, draw = 48, normal(0)
    kept = np.random.default_rng(0).random((side, side)) < 0.6
    kept[0, 0] = True

    def operator(forward, adjoint):
        flat = [lambda x, f=f: f(x.reshape(side, side)).ravel() for f in (forward, adjoint)]
        return LinearOperator((side**2, side**2), *flat, dtype=complex)

    A = operator(lambda x: kept * fft.fft2(x, norm="ortho"), lambda y: fft.ifft2(kept * y, norm="ortho"))
    W = operator(lambda x: fft.dctn(x, norm="ortho"), lambda c: fft.idctn(c, norm="ortho"))
    b, v = A @ (picture(side, 0).ravel() + 0.05j * draw(side**2)), draw(side**2) + 1j * draw(side**2)
    assert_matches_differences(lambda b: Problem(LeastSquares(A, b), compose(L1(0.05), W)), b, v, 0, "b")


def test_a_large_simplex():
    draw = normal(0)
    weights, v = 10 ** np.linspace(-1, 1, 3000), draw(3000)
    problem = Problem(SquaredNorm(weights, draw(3000)), Simplex(300.0))
    result = solve(problem)
    on = result.solution > 1e-7
    assert_close(sensitivity(problem, result, v)[0]["center"], on * (v - np.average(v[on], weights=1 / weights[on])))


def completed(seen, y, weight):
    """Minimise ½‖seen ⊙ (x − y)‖² + weight ‖x‖_* by a plain Douglas-Rachford loop, until it stands still."""
    step, z = 3 / np.sqrt(weight), np.zeros_like(y)
    for _ in range(5000):
        fit = (z + step * seen * y) / (1 + step * seen)
        left, values, right = np.linalg.svd(2 * fit - z)
        x = (left * np.maximum(values - step * weight, 0)) @ right
        z += x - fit
        if np.linalg.norm(x - fit) <= 1e-13 * np.linalg.norm(x):
            return x
    pytest.fail("the reference did not converge")


@pytest.mark.parametrize("weight", [1.0, 0.02])
def test_a_large_nuclear_norm(weight):
    draw = normal(0)
    seen = 1.0 * (draw((36, 36)) > -0.5)
    y = draw((36, 2)) @ draw((2, 36)) + 0.1 * weight * draw((36, 36))
    v, direction = draw((36, 36)), np.abs(y) * np.random.default_rng(9).uniform(-0.5, 1, y.shape)
    ours = np.vdot(gradient(Problem(SquaredNorm(seen, y), Nuclear(weight)), v, 0, "center"), direction)
    ahead, behind = (completed(seen, y + h * direction, weight) for h in (1e-5, -1e-5))
    assert ours == pytest.approx(np.vdot(v, ahead - behind) / 2e-5, rel=1e-4, abs=0)


def test_a_large_nonlinear_map():
    B, draw = blur(48), normal(0)
    F = nonlinear_map(lambda x: np.tanh(B @ x), lambda x, v: B @ (v / np.cosh(B @ x) ** 2), like=np.ones(48**2))
    b = np.tanh(B @ (picture(48, 0).ravel() - 0.5)) + 0.05 * draw(48**2)

    def make(b):
        return Problem(compose(SquaredNorm(), F, b), SquaredNorm(0.05), L1(0.03))

    assert_matches_differences(make, b, draw(48**2), 0, "b", tight=1e-11)


@pytest.mark.parametrize("prior", [from_denoiser, lambda network: RED(network, 0.3)])
def test_a_torch_denoiser_whose_derivative_is_not_symmetric(prior):
    torch = pytest.importorskip("torch")

    class Network(torch.nn.Module):
        def forward(self, x):
            return torch.tanh(0.6 * x + 0.3 * torch.roll(x, 1))

    B, draw = blur(48), normal(0)
    b = B @ picture(48, 0).ravel() + 0.05 * draw(48**2)
    assert_matches_differences(lambda b: Problem(LeastSquares(B, b), prior(Network())), b, draw(48**2), 0, "b")
