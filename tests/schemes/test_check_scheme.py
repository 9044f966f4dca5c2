"""check_scheme passes every registered scheme, and names the fault of a wrong one."""

import math
import re
import sys
from dataclasses import replace

import numpy as np
import pytest

import opsplit
from opsplit import Theorem, registry, schemes
from opsplit.schemes import (
    FISTA,
    DavisYin,
    DouglasRachford,
    ForwardBackward,
    Halpern,
    Inertial,
    MalitskyTam,
    PrimalDual,
    Ryu,
    ShiftedPeacemanRachford,
)
from opsplit.testing import check_scheme
from opsplit.testing.bound_check import check_bounds

WRAPPED = {"ergodic": {"scheme": DouglasRachford()}, "inertial": {"scheme": DouglasRachford(), "inertia": 0.3}}


@pytest.mark.parametrize("name", registry.names("scheme"))
def test_every_registered_scheme_passes(name):
    check_scheme(registry.create("scheme", name, **WRAPPED.get(name, {})))


@pytest.mark.parametrize(
    "scheme",
    [
        Inertial(ForwardBackward(), 0.25),
        Inertial(DavisYin(), 0.15),
        Inertial(PrimalDual(), 0.3),
        Inertial(schemes.AlternatingProjections(), 0.15),
        PrimalDual(dual_step=0.5),
        FISTA(restart=False),
    ],
    ids=repr,
)
def test_so_do_wrappers_and_options_on_other_data(scheme):
    check_scheme(scheme, seed=1)


class Plain:
    """DR as a user would write it, with no declarations."""

    def bind(self, run):
        return lambda x, step: self.update(run, x, step)

    def update(self, run, x, step, other=1):
        y = run.f.prox(x, step)
        z = run.g.prox(2 * y - x, other * step)
        return x + z - y, y, z


class TwoSteps(Plain):
    def update(self, run, x, step):
        return super().update(run, x, step, other=1.1)


class Clips(Plain):
    linear = True

    def update(self, run, x, step):
        _, y, z = super().update(run, x, step)
        return x + np.clip(z - y, -1, 1), y, z


class MeasuresByItself(Plain):
    linear = True

    def update(self, run, x, step):
        _, y, z = super().update(run, x, step)
        return x + (z - y) / (1 + np.linalg.norm(z - y)), y, z


class TakesAGradient(ForwardBackward):
    linear = True


class TooLong(ForwardBackward):
    def theorems(self, run):
        return [theorem._replace(bound=1.1 * theorem.bound) for theorem in super().theorems(run)]


class AnyStep(DavisYin):
    def theorems(self, run):
        return [theorem._replace(bound=math.inf) for theorem in super().theorems(run)]


class TooLongWithoutConvexity(DouglasRachford):
    def theorems(self, run):
        L = run.f.properties.lipschitz
        return [Theorem("A wish", 3 / L)] if L and run.f.properties.convex else []


class WrongRelaxation(Plain):
    relaxation = 1.5


class WrongShift(ShiftedPeacemanRachford):
    def bind(self, run):
        return ShiftedPeacemanRachford(self.beta / 2).bind(run)


class Forgetful(Halpern):
    stateful = False


class InPlace(Plain):
    def update(self, run, x, step):
        _, y, z = super().update(run, x, step)
        x += z - y
        return x, y, z


class KeepsCount(Plain):
    stateful, count = True, 0

    def update(self, run, x, step):
        self.count += 1
        _, y, z = super().update(run, x, step)
        return x + (1 + 1 / self.count) / 2 * (z - y), y, z


class DropsItsDuals(DavisYin):
    def initial(self, run, step):
        return run.x0


class StartsEveryCopyAtX0(MalitskyTam):
    def initial(self, run, step):
        return run.x0 if len(run.terms) < 3 else np.stack([run.x0] * (len(run.terms) - 1))


class SlowAndDropsItsDuals(DropsItsDuals):
    """It solves no problem within the budget, so it has no result of its own to start from."""

    def bind(self, run):
        if [h.smooth for h in run.terms] != [True, False, False]:
            raise ValueError("It takes a smooth term and two others.")
        plain = super().bind(run)

        def update(x, step):
            following, y, z = plain(x, step)
            return x + 0.005 * (following - x), y, z

        return update


class MisreadsItsDuals(DavisYin):
    def initial(self, run, step):
        return super().initial(run, -step)


class Flees(Plain):
    def update(self, run, x, step):
        z = run.g.prox(run.f.prox(x, step), step) + 1
        return 2 * np.abs(x) + 1, x, z


class Refuses:
    def bind(self, run):
        raise ValueError("no")


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        (TwoSteps, "a fixed point must be a solution"),
        (Clips, "with `linear`"),
        (MeasuresByItself, "with `linear`"),
        (TakesAGradient, "with `linear`"),
        (TooLong, "below the bound"),
        (AnyStep, "below the bound"),
        (TooLongWithoutConvexity, "below the bound"),
        (WrongRelaxation, "with `relaxation`"),
        (WrongShift, "with `shift`"),
        (Forgetful, "`stateful = True`"),
        (InPlace, "must not write to x"),
        (KeepsCount, "two runs must agree"),
        (DropsItsDuals, "`initial` must give a fixed point. It ignores the duals"),
        (StartsEveryCopyAtX0, "It ignores the duals"),
        (SlowAndDropsItsDuals, "It ignores the duals"),
        (MisreadsItsDuals, r"`initial` must give a fixed point\.\n"),
        (Flees, "solves none"),
        (Refuses, "refuses every problem"),
    ],
)
def test_a_fault_is_named(kind, words):
    with pytest.raises(AssertionError, match=words):
        check_scheme(kind())


class ReadsItsDual:
    """DR on the problem's own terms. It takes the prox of the first, smooth or not."""

    own_terms = True

    def initial(self, run, step):
        return run.x0 + step * run.terms[0].dual

    def bind(self, run):
        if len(run.terms) != 2 or not all(h.plain for h in run.terms):
            raise ValueError("It takes two plain terms.")
        f, g = run.terms
        return DouglasRachford().bind(replace(run, f=f, g=g))


def test_a_scheme_may_start_from_the_dual_of_a_smooth_term():
    check_scheme(ReadsItsDual())


class TestTheWorstCase:
    """The known problems do not show these faults."""

    class JustTooLong(ForwardBackward):
        def theorems(self, run):
            convex, *others = super().theorems(run)
            return [convex._replace(bound=1.005 * convex.bound), *others]

    class Overrelaxed(Ryu):
        def averaged_below(self, run, share):
            return math.inf

    def test_it_shows_a_bound_that_is_just_too_long(self):
        pytest.importorskip("clarabel")
        with pytest.raises(AssertionError, match="move away from a fixed point") as caught:
            check_scheme(self.JustTooLong())
        code = re.search(r"Counterexample: (.*)", str(caught.value))[1]
        names = {"worst_case": opsplit.analysis.worst_case, "scheme": ForwardBackward(), **vars(opsplit)}
        assert eval(code, names).rate == pytest.approx(2 * 1.005 * 0.999 - 1)

    def test_without_the_extra_it_is_left_out(self, monkeypatch):
        monkeypatch.setitem(sys.modules, "clarabel", None)
        assert "opsplit[cvxpy]" in check_scheme(self.JustTooLong()).skipped["worst case"]

    def test_a_state_of_several_vectors_fails_only_where_it_diverges(self):
        pytest.importorskip("clarabel")
        with pytest.raises(AssertionError, match="on some quadratics x grows"):
            check_bounds(self.Overrelaxed(1.9), "Overrelaxed", 0)
        convex = opsplit.Properties(convex=True)
        assert opsplit.analysis.worst_case(PrimalDual(), convex, convex, step=1).rate > 1.1
        check_bounds(PrimalDual(), "PrimalDual", 0)


def test_the_counterexample_is_the_smallest_and_runs_as_printed():
    with pytest.raises(AssertionError) as caught:
        check_scheme(TwoSteps())
    code, x0, step = re.search(r"Counterexample: (.*), x0 = (.*), step = (.*)", str(caught.value)).groups()
    problem = eval(code, {"Problem": opsplit.Problem, **vars(opsplit.prox)})
    assert problem.shape == (1,)
    solver = opsplit.Solver(TwoSteps(), float(step), opsplit.stopping.MaxIterations(200))
    assert abs(opsplit.solve(problem, solver, x0=eval(x0)).solution - opsplit.solve(problem).solution) > 0.01


def test_what_is_no_scheme_is_an_error():
    with pytest.raises(opsplit.OpsplitError, match="scheme"):
        check_scheme(opsplit.prox.L1())
    with pytest.raises(opsplit.OpsplitError, match="another kind of part"):
        check_scheme(opsplit.steps.Safe())


def test_a_subclass_of_a_built_in_scheme_is_given_the_duals_of_smooth_terms():
    class FromTheOthers(DavisYin):
        """Σ Kᴴy = 0 gives the first prox's dual from those of the other terms."""

        def initial(self, run, step, /):
            first, *others = [term for term in run.terms if not term.smooth] or [None]
            if not others:
                return run.x0
            return run.x0 - step * sum(term.adjoint(term.dual) for term in run.terms if term is not first)

    check_scheme(FromTheOthers())
