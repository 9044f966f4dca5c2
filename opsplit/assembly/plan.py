"""Everything that is settled before the first iteration: the parts, the order of the terms and the start."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from opsplit.assembly import automatic
from opsplit.assembly.layout import Layout
from opsplit.assembly.problem import Problem
from opsplit.assembly.result import Result
from opsplit.assembly.solver import Solver
from opsplit.core import checks
from opsplit.core.arrays import Array
from opsplit.core.errors import OpsplitTypeError, OpsplitValueError
from opsplit.core.properties import common_dtype, common_shape
from opsplit.core.protocols import Run
from opsplit.core.state import State
from opsplit.loop.engine import Engine, keep_dual


class Plan:
    """A problem, a solver with every part filled in, and a start."""

    def __init__(self, problem: Problem, solver: Solver, x0: ArrayLike | Result | None) -> None:
        if not isinstance(problem, Problem):
            raise OpsplitTypeError(f"problem must be a Problem, but got {checks.brief(problem)}. Pass Problem(f, g).")
        start = _start(problem, x0.solution if isinstance(x0, Result) else x0)
        arrange = solver.arrange or solver.scheme is None
        self.layout = Layout(automatic.arranged(problem.terms) if arrange else problem.terms, start.shape)
        self._x0 = self.layout.spread(start)
        self._resumed: State | None = None
        if isinstance(x0, Result) and x0.state.x.shape == self._x0.shape:
            self._resumed = x0.state

        scheme = automatic.scheme(self.layout.f, self.layout.g) if solver.scheme is None else solver.scheme
        self._run = Run(self.layout.f, self.layout.g, scheme, self._x0)
        self._step = automatic.step(self._run) if solver.step is None else solver.step
        self.stop = automatic.stop(solver.stop)
        accelerator = solver.accelerator
        if accelerator is None and solver.scheme is None:
            accelerator = automatic.accelerator(self._run)
        self.solver = Solver(scheme, self._step, self.stop, accelerator, arrange=arrange)

    def engine(self) -> Engine:
        """Return the engine for one run. Going on from a result keeps its dual point if the step is another."""
        run, last = self._run, self._resumed
        if last is not None:
            run = replace(run, resumed_step=last.step)
            ratio = checks.number("step", self._step.bind(run)(None), above=0) / last.step
            x = keep_dual(last.x, last.x_before, last.y, ratio)
            run = replace(run, x0=np.array(x, dtype=self._x0.dtype))
        return Engine(run, self._step, self.solver.accelerator)


def _start(problem: Problem, x0: ArrayLike | None) -> Array:
    """Return the start in the variable's shape and type. A floating-point x0 sets the precision; else the data do."""
    shape, data = problem.shape, common_dtype(problem.terms)
    if x0 is None:
        if shape is None:
            raise OpsplitValueError(
                "x0 is needed, because no term fixes the shape of the variable. Pass x0=np.zeros(shape), or declare "
                "Properties(shape=...) on a term."
            )
        return np.zeros(shape, float if data is None else np.result_type(data, np.float32))
    start = checks.array("x0", x0)
    if shape is not None and (start.shape == (*shape, 1) or (start.ndim == 0 and shape == (1,))):
        start = start.reshape(shape)
    common_shape([("x0", start.shape), ("the problem's variable", shape)])
    if data is None:
        return start
    typed = isinstance(x0, np.ndarray) and x0.dtype.kind in "fc"
    precision = np.finfo(start.dtype if typed else np.result_type(data, np.float32)).dtype
    return start.astype(np.result_type(precision, np.complex64) if "c" in (start.dtype.kind, data.kind) else precision)
