"""The inputs on which an operator is checked, and the shrinking of a counterexample."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from opsplit.assembly.placement import common_library, precision_of
from opsplit.core import checks
from opsplit.core.arrays import Array, Shape
from opsplit.core.errors import OpsplitTypeError, OpsplitValueError
from opsplit.core.kinds import Kind, for_kind
from opsplit.core.libraries import require_host
from opsplit.core.properties import Properties, takes_shape
from opsplit.core.protocols import ProxOperator
from opsplit.core.sources import sources_of
from opsplit.prox.slices import positions
from opsplit.testing import optimality, rules
from opsplit.testing.subject import Broken, NoProx, Subject, show

Rule: TypeAlias = Callable[[Subject, Array, float, np.random.Generator], None]

_STEPS = (1.0, 3.0, 0.3, 10.0, 0.03, 1e3, 1e-3, 1e6, 1e-6)
_FAR_SCALES = (1e-3, 1e3, 1e-6, 1e6)

# Each rule, with n where it is tried on every n-th input. A fault is reported by the first rule that finds it.
_RULES: tuple[tuple[Rule, int], ...] = (
    (optimality.finite_at_prox, 1),
    (optimality.minimiser, 1),
    (rules.declared_bounds, 2),
    (rules.declared_kind, 5),
    (rules.declared_sum, 3),
    (rules.gradient, 5),
    (rules.purity, 5),
    (rules.single_precision, 3),
    (rules.workspace, 13),
)


def check_prox(
    op: ProxOperator,
    shape: Shape | int | None = None,
    *,
    dtype: DTypeLike | None = None,
    like: object = None,
    steps: Sequence[float] = _STEPS,
    rtol: float = 1e-9,
    seed: int = 0,
) -> None:
    """Raise `AssertionError`, with a small counterexample, if an operator breaks the `ProxOperator` contract.

    It checks that the prox is the global minimiser for the operator's own value; each declared property; the shape
    and precision of the result; and that calls are pure and repeatable. Passing is evidence, not proof.

    Args:
        op: Anything with `op(x)` and `op.prox(x, step)`.
        shape: The shape of x. A small one finds more. It may be left out if the operator declares it.
        dtype: `complex` to check on complex x. The default is what the operator declares, or real.
        like: A tensor of the kind that the operator's own code takes, if it holds none itself. It gives x its library,
            and by default its shape and whether it is complex. Such code is checked on the CPU, in 64 bits.
        steps: The steps to try. Those at which a nonconvex function has no prox are passed over.
        rtol: The error allowed in the prox, relative to the size of x and of the result.
        seed: Chooses the random inputs.

    Example:
        >>> from opsplit.testing import check_prox
        >>> class Square:
        ...     def __call__(self, x):
        ...         return float((x**2).sum())
        ...
        ...     def prox(self, x, step):
        ...         return x / (1 + 2 * step)
        >>> check_prox(Square(), (3,))
    """
    __tracebackhide__ = True  # pytest shows the caller's line
    name = type(op).__name__ if " at 0x" in repr(op) else checks.brief(op)
    checks.implements("op", op, "prox", "an operator with prox(x, step)")
    if not callable(op):
        raise OpsplitTypeError(f"op has a prox but no value. Add __call__(self, x) to {type(op).__name__}.")
    op = _for_numpy(op, name, like)
    if like is not None:
        sample = checks.floats("like", like)
        shape = sample.shape if shape is None else shape
        dtype = complex if dtype is None and sample.dtype.kind == "c" else dtype
    subject = Subject(op, checks.number("rtol", rtol, above=0, below=1))
    declared = subject.facts
    shape = Properties(shape=shape).shape or declared.shape
    if not shape:
        raise OpsplitValueError(f"shape is needed, since {name} declares none. Try check_prox(op, (5,)).")
    if declared.shape is not None and not takes_shape(declared.shape, shape):
        raise AssertionError(f"{name} declares the shape {declared.shape}, but was checked with shape {shape}.")
    if declared.slices is not None:
        positions("The declared slices", declared.slices, shape)
    try:
        is_complex = np.dtype(declared.dtype if dtype is None else dtype).kind == "c"
    except TypeError as error:
        raise OpsplitTypeError(
            f"dtype must be float or complex, but got {checks.brief(dtype)}. For tensors, pass one of them as like."
        ) from error
    steps = [checks.number("steps", step, above=0) for step in checks.array("steps", steps, real=True).flat]
    seed = checks.integer("seed", seed)
    cases = list(_cases(np.zeros(shape, complex if is_complex else float), steps, np.random.default_rng(seed)))
    with np.errstate(all="ignore"):
        subject.calibrate(np.zeros_like(cases[0][0]), max(steps))
        if not declared.convex:
            cases += [(y, step) for x, step in cases[::2] for y in optimality.beside_a_jump(subject, x, step)]

    def attempt(rule: Rule, x: Array, step: float, index: int) -> Broken | NoProx | None:
        try:
            with np.errstate(all="ignore"):
                rule(subject, x, step, np.random.default_rng([seed, index]))
        except (Broken, NoProx) as outcome:
            return outcome
        return None

    for rule, every in _RULES:
        for index, (x, step) in list(enumerate(cases))[::every]:
            fault = attempt(rule, x, step, index)
            if isinstance(fault, NoProx) and rule is optimality.finite_at_prox:
                # A step can be too long for a prox to exist, but then a short one has to work.
                shortest = attempt(rule, x, 1e-3 * min(steps), index)
                fault = Broken("the prox must exist for short steps", str(fault)) if shortest else None
            elif isinstance(fault, Broken):
                for _ in range(200):
                    simpler = ((attempt(rule, *case, index), *case) for case in _simpler(x, step))
                    same = (found for found in simpler if found[0] and found[0].args[0] == fault.args[0])
                    if (found := next(same, None)) is None or found[0] is None:
                        break
                    fault, x, step = found[0], found[1], found[2]
            if isinstance(fault, Broken):
                raise AssertionError(
                    f"{name} breaks a rule: {fault.args[0]}.\n"
                    f"Counterexample: x = {show(x)}, step = {step!r}\nFound: {fault.args[1]}."
                ) from fault.__cause__


def _for_numpy(op: ProxOperator, name: str, like: object) -> ProxOperator:
    """Return the operator as a run in 64 bits sees it, where the user's own code is called with tensors."""
    sources = sources_of([op])
    if (library := common_library([op], sources, {"like": like})) is None:
        return op
    require_host(library, name, "check_prox")
    adapted = for_kind(op, Kind(library, np.dtype(float)))
    if adapted is not op and (not library.has_doubles or precision_of(sources) == np.float32):
        setting = "" if library.has_doubles else ', after jax.config.update("jax_enable_x64", True)'
        raise OpsplitTypeError(
            f"{name} computes with {library.name} in 32 bits, where check_prox cannot tell a fault from rounding. "
            f"For the check, give it data in 64 bits{setting}."
        )
    return adapted


def _cases(zero: Array, steps: list[float], rng: np.random.Generator) -> Iterator[tuple[Array, float]]:
    """Yield inputs, the plainest first. Thresholds tend to lie near 1, the step or its square root."""
    for i, step in enumerate(steps):
        far = _FAR_SCALES if len(steps) < 4 else _FAR_SCALES[2 * (i % 2) :][:2]
        for scale in (1.0, 3.0, 0.3, 10.0, 2.5 * math.sqrt(step), 1.5 * step, *far):
            for _ in range(math.ceil(5 / zero.size)):
                yield scale * optimality.noise_like(zero, rng), step
        yield zero, step
        yield (rng.integers(-2, 3, zero.shape) + zero), step  # ties and zeros
        yield np.abs(optimality.noise_like(zero, rng)) / (2 * zero.size) + zero, step  # inside a typical set


def _simpler(x: Array, step: float) -> Iterator[tuple[Array, float]]:
    """Yield inputs with fewer nonzeros or fewer digits."""
    nonzero = np.flatnonzero(x)
    for count in sorted({2, 4, 8, min(nonzero.size, 16)}):
        for part in np.array_split(nonzero, count) if 0 < count <= nonzero.size else ():
            fewer = x.copy()
            fewer.flat[part] = 0
            yield fewer, step
    for digits in (1, 2, 3, 5):
        parts = x.reshape(-1).view(float)
        rounded = np.array([float(f"{part:.{digits}g}") for part in parts]).view(x.dtype).reshape(x.shape)
        if np.array_equal(rounded, x):
            break
        yield rounded, step
