"""Operator splitting for sums of functions, convex or not, through their proximal operators."""

from importlib import import_module
from typing import TYPE_CHECKING

from opsplit import accelerators, presets, prox, registry, scalings, schemes, steps, stopping
from opsplit import stored as _stored  # noqa: F401 - registers the migrations
from opsplit.assembly.certify import certify
from opsplit.assembly.problem import Problem
from opsplit.assembly.result import Result
from opsplit.assembly.sensitivity import sensitivity
from opsplit.assembly.solve import explain, solve
from opsplit.assembly.solver import Solver
from opsplit.certificates.optimality import Certificate
from opsplit.core.arrays import Array
from opsplit.core.blocks import HasBlocks
from opsplit.core.errors import ConvergenceWarning, NoGradientError, OpsplitError, ProxError
from opsplit.core.optional import HasGradient, HasSecondDerivative
from opsplit.core.properties import Properties
from opsplit.core.protocols import (
    Accelerator,
    Check,
    NextFactors,
    NextStep,
    OwnTerm,
    ProxOperator,
    Run,
    RunTerm,
    Scaling,
    SplittingScheme,
    StepGroups,
    StepPolicy,
    StoppingCriterion,
    Update,
)
from opsplit.core.state import State, Status
from opsplit.core.theory import Theorem
from opsplit.core.workspace import Workspace
from opsplit.expressions.expression import Expression, Variable, stack
from opsplit.linalg.functions import FromProducts as linear_map
from opsplit.methods.method import Method, Step, Task
from opsplit.planning.plan import Plan
from opsplit.prox.nonlinear_maps import FromVjp as nonlinear_map
from opsplit.registry.adapting import adapt
from opsplit.registry.hooks import hookimpl

__all__ = [
    "Accelerator",
    "Array",
    "Baseline",
    "Certificate",
    "Check",
    "Comparison",
    "ConvergenceWarning",
    "Expression",
    "Family",
    "Grid",
    "HasBlocks",
    "HasGradient",
    "HasSecondDerivative",
    "Method",
    "NextFactors",
    "NextStep",
    "NoGradientError",
    "OpsplitError",
    "OwnTerm",
    "Plan",
    "Problem",
    "Properties",
    "ProxError",
    "ProxOperator",
    "Result",
    "Run",
    "RunTerm",
    "Scaling",
    "Solver",
    "SplittingScheme",
    "State",
    "Status",
    "Step",
    "StepGroups",
    "StepPolicy",
    "StoppingCriterion",
    "Task",
    "Theorem",
    "Update",
    "Variable",
    "Workspace",
    "accelerators",
    "adapt",
    "certify",
    "compare",
    "explain",
    "hookimpl",
    "linear_map",
    "nonlinear_map",
    "presets",
    "prox",
    "registry",
    "scalings",
    "schemes",
    "sensitivity",
    "solve",
    "stack",
    "steps",
    "stopping",
]


if TYPE_CHECKING:
    from opsplit import analysis as analysis
    from opsplit import instances as instances
    from opsplit import interop as interop
    from opsplit import recipes as recipes
    from opsplit import testing as testing
    from opsplit.comparison import Baseline, Comparison, Family, Grid, compare
else:

    def __getattr__(name: str) -> object:
        """Import a front end when it is first used, which keeps `import opsplit` quick."""
        if name in ("analysis", "instances", "interop", "recipes", "testing"):
            return import_module(f"opsplit.{name}")
        if name in ("Baseline", "Comparison", "Family", "Grid", "compare"):
            return getattr(import_module("opsplit.comparison"), name)
        raise AttributeError(f"module 'opsplit' has no attribute {name!r}")
