"""The point from which a run starts."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import NamedTuple, Self, cast

import numpy as np

from opsplit.assembly.placement import precision_of
from opsplit.assembly.problem import Point, Problem, as_problem
from opsplit.assembly.shapes import unknown_shape
from opsplit.certificates.optimality import Certificate
from opsplit.core import checks
from opsplit.core.arrays import Array, Shape, in_single
from opsplit.core.device import device_of
from opsplit.core.errors import OpsplitTypeError, OpsplitValueError
from opsplit.core.libraries import Library, inward, library_of
from opsplit.core.properties import common_dtype, common_shape, properties_of
from opsplit.core.state import State, Status
from opsplit.expressions.layout import Layout
from opsplit.linalg import LinearMap
from opsplit.methods.memory import Resume, Start
from opsplit.model.iterate import Duals, Iterate, from_terms
from opsplit.model.model import Model
from opsplit.model.seeding import seeded
from opsplit.planning.setup import Setup
from opsplit.presolve.reconciling import reconciled
from opsplit.presolve.stationary_start import near_zero


class Earlier:
    """What a later run reads of a result."""

    solution: Array
    status: Status
    state: State
    certificate: Certificate | None = None
    _resume: Resume = Resume()
    _setup: Setup | None = None
    _layout: Layout | None = None

    @property
    def duals(self) -> tuple[Array, ...]:
        return ()

    def _converted(self, convert: Callable[[Array], Array]) -> Self:
        """Return the result with each array converted to another kind."""
        raise NotImplementedError


class Presolved(NamedTuple):
    """A problem as a model on one variable, with where its run starts. `shape` is that of the user's variable."""

    model: Model
    start: Start
    shape: Shape
    resume: Resume = Resume()
    library: Library | None = None

    def shown(self, state: State) -> State:
        """Return a state with the user's kind of array."""
        return state if self.library is None else converted(state, self.library.outward)


def converted(state: State, convert: Callable[[Array], Array]) -> State:
    """Return a state with each array converted to another kind."""
    x, y, z, x_before, solution = map(convert, (state.x, state.y, state.z, state.x_before, state.solution))
    return state._replace(x=x, y=y, z=z, x_before=x_before, solution=solution)


def presolve(problem: Problem, x0: Point | Earlier | State | None, *, may_choose: bool = False) -> Presolved:
    """Flatten the unknowns and find the start. `may_choose` says that no scheme was fixed."""
    flat = as_problem(problem)._flattening
    if isinstance(x0, Earlier) and flat and x0._layout and x0._layout != flat.layout:  # only their names carry over
        x0 = {name: value for name, value in _by_name(x0._layout, x0.solution).items() if name in flat.layout.unknowns}
    given_point = x0.solution if isinstance(x0, Earlier | State) else x0
    library = problem._library(x0=given_point)
    if library is not None and isinstance(x0, Earlier | State):
        if library_of(given_point) is None and not library.is_host:
            x0 = given_point  # what its method remembers is in host memory
        else:
            x0 = converted(x0, _own_copy) if isinstance(x0, State) else x0._converted(_own_copy)
    point = point_of(problem, given_point, "x0")
    x = np.atleast_1d(point)
    model, shape = model_of(problem._for(library, x), x), point.shape if flat is None else (flat.layout.size,)
    if x0 is None or (isinstance(x0, Mapping) and not x0):
        x = near_zero(model, x, may_choose=may_choose)
    elif problem._picture and checks.array("x0", given_point).shape == (x.size,):
        shape = (x.size,)  # the run is on the picture, and the answer is as flat as its start
    for term in model.nonlinear.values():
        term.F.check(x)
    if isinstance(x0, State):
        return Presolved(model, Start(Iterate(x), state=x0, warm=True), shape, library=library)
    # A run with no solution leaves a dual point that has drifted without bound.
    if not isinstance(x0, Earlier) or x0.status in (Status.INFEASIBLE, Status.DIVERGED):
        return Presolved(model, Start(Iterate(x)), shape, library=library)
    duals: Duals = {}
    with suppress(OpsplitValueError):  # they may be those of other terms
        given = x0.duals if x0.certificate is None else x0.certificate.duals
        if len(given) == len(problem.terms) and all(np.isfinite(dual).all() for dual in given):
            duals = from_terms(model.linearised(x) if model.nonlinear else model, given, x, gradients=False)
    start = Start(Iterate(x, duals), x0._resume.memory, x0.state, warm=True)
    return Presolved(model, start, shape, x0._resume, library)


def _own_copy(array: Array) -> Array:
    return checks.floats("x0", array).copy()


def _by_name(layout: Layout, solution: Array) -> dict[str, Array]:
    views, library = layout.views(inward(solution)), library_of(solution)
    return views if library is None else {name: library.outward(view) for name, view in views.items()}


def model_of(problem: Problem, like: Array) -> Model:
    terms = problem._flat_terms if device_of(like) else reconciled(problem._flat_terms, like.shape)
    model = Model(terms, like, problem._flattening)
    if model.is_exact and not is_matched(model):
        raise OpsplitValueError(
            "A term of your own has a map with matched=False in its blocks, so no run with it can be certified. "
            'Declare Properties(inexact="its adjoint is not matched") on it.'
        )
    return model


def is_matched(model: Model) -> bool:
    """Whether every map has its true adjoint."""
    return all(block.K.K.is_matched for block in model.blocks if isinstance(block.K.K, LinearMap))


def point_of(problem: Problem, x0: Point | None, name: str) -> Array:
    """Return a point in the variable's shape and type. A floating-point array sets the precision; else the data do.

    It is on the device of the data. Beside tensors, a NumPy array gives only its entries.
    """
    library = problem._library(**{name: x0})
    point = _point_of(problem, x0, name, library)
    if library is None:
        return point
    has_single_unknowns = problem._flattening is not None and precision_of(problem._sources) == np.float32
    return cast(Array, library.placed(in_single(point) if has_single_unknowns or not library.has_doubles else point))


def _point_of(problem: Problem, x0: Point | None, name: str, library: Library | None) -> Array:
    if (flat := problem._flattening) is not None:
        if x0 is None or isinstance(x0, Mapping):
            x, given = flat.layout.packed(x0 or {}, name)
            if library is None:
                return seeded(flat, x, given)
            x = library.placed(x)
            return seeded(problem._for(library, x)._flattening or flat, x, given)
        return flat.layout.flat(checks.array(name, x0), name).astype(flat.layout.dtype)
    if isinstance(x0, Mapping):
        raise OpsplitTypeError(f"{name} is a mapping, but the problem has no Variables. Pass an array.")
    shape, data = problem.shape, common_dtype(problem.terms)
    if data is None and library is not None:
        data = precision_of(problem._sources)
    real = problem.real or any(properties_of(term).real for term in problem.terms)
    if data is not None:
        data = np.result_type(data, np.float32)
        data = np.finfo(data).dtype if real else data
    if x0 is None:
        if shape is None and problem._variation and (flat_shape := problem._default_shape):
            raise unknown_shape(problem._variation, flat_shape[0])
        if shape is None:
            raise OpsplitValueError(
                "x0 is needed, because no term fixes the shape of the variable. Pass x0=np.zeros(shape), or declare "
                "Properties(shape=...) on a term."
            )
        return np.zeros(shape, float if data is None else data)
    start = checks.array(name, x0)
    if real and start.dtype.kind == "c":
        if start.imag.any():
            raise OpsplitTypeError(
                f"{name} is complex, but the variable is real: the problem has real=True, or a term that is "
                f"defined for real variables only. Pass {name}.real."
            )
        start = start.real
    if shape is not None and (start.shape == (*shape, 1) or (start.ndim == 0 and shape == (1,))):
        start = start.reshape(shape)
    common_shape([(name, start.shape), ("the problem's variable", problem.fixed_shape)])
    start = problem._folded(start)
    if data is None:
        return start
    is_own_kind = isinstance(x0, np.ndarray) if library is None else library_of(x0) is not None
    typed = is_own_kind and inward(x0).dtype.kind in "fc"
    precision = np.finfo(start.dtype if typed else data).dtype
    return start.astype(np.result_type(precision, np.complex64) if "c" in (start.dtype.kind, data.kind) else precision)


def with_flat_solution(model: Model, state: State) -> State:
    """A single named unknown keeps its shape in a run, but its user is promised a flat vector."""
    return state if model.flattening is None else state._replace(solution=state.solution.reshape(-1))
