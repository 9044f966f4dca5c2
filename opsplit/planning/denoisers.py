"""The step of a run with a denoiser. Its fixed point depends on the step, so that is constant."""

from collections.abc import Sequence

from opsplit.core.errors import OpsplitValueError
from opsplit.core.properties import properties_of
from opsplit.core.protocols import ProxOperator, Run
from opsplit.core.traits import derives_steps, needs_short_step

_STABLE = 4 / 3  # step·L, up to which gradient steps on a quadratic converge even with full momentum


def has_denoiser(terms: Sequence[ProxOperator]) -> bool:
    return any(properties_of(term).denoiser for term in terms)


def own_step(run: Run, terms: Sequence[ProxOperator], *, on_copies: bool = False) -> float | None:
    """Return the step that the denoisers stand for, or None if they all follow the step that they are given.

    One that does not is the prox of some g at step 1, and so that of c·g at step 1/c. At any other step, the run would
    weight the other terms differently from the problem. `on_copies` says that it is in the consensus form, where the
    last term's step is shared among the copies.
    """
    steps = sorted({step for term in terms for step in properties_of(term).fixed_steps or ()})
    if not steps:
        return None
    if len(steps) > 1:
        raise OpsplitValueError(
            f"The denoisers have the factors {1 / steps[-1]:g} and {1 / steps[0]:g}, but no parameter named step "
            "through which those could act. Give them one, or set their strengths by their own arguments."
        )
    step = steps[0]
    if on_copies and not has_denoiser(terms[:-1]):
        step *= len(terms) - 1
    lipschitz = properties_of(run.f).lipschitz if needs_short_step(run.scheme) else None
    if (lipschitz and step * lipschitz > _STABLE) or derives_steps(run.scheme):
        raise OpsplitValueError(
            f"The denoiser stands for a prox at step {step:g}, but {run.scheme!r} needs a shorter one, which would "
            "lessen the weight of the data. Use DouglasRachford(), give the denoiser a parameter named step, or "
            "choose a step yourself, such as InverseLipschitz()."
        )
    return step
