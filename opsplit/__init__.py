"""Operator splitting for sums of functions, convex or not, through their proximal operators."""

from opsplit import accelerators, presets, prox, registry, schemes, steps, stopping
from opsplit.assembly.problem import Problem
from opsplit.assembly.result import Result
from opsplit.assembly.solve import solve
from opsplit.assembly.solver import Solver
from opsplit.core.arrays import Array
from opsplit.core.errors import ConvergenceWarning, OpsplitError, ProxError
from opsplit.core.properties import Properties
from opsplit.core.protocols import (
    Accelerator,
    Check,
    NextStep,
    ProxOperator,
    Run,
    SplittingScheme,
    StepPolicy,
    StoppingCriterion,
    Update,
)
from opsplit.core.session import Session
from opsplit.core.state import State, Status
from opsplit.core.theory import Theorem
from opsplit.registry.hooks import hookimpl

__all__ = [
    "Accelerator",
    "Array",
    "Check",
    "ConvergenceWarning",
    "NextStep",
    "OpsplitError",
    "Problem",
    "Properties",
    "ProxError",
    "ProxOperator",
    "Result",
    "Run",
    "Session",
    "Solver",
    "SplittingScheme",
    "State",
    "Status",
    "StepPolicy",
    "StoppingCriterion",
    "Theorem",
    "Update",
    "accelerators",
    "hookimpl",
    "presets",
    "prox",
    "registry",
    "schemes",
    "solve",
    "steps",
    "stopping",
]
