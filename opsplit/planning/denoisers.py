"""The parts of a run with a denoiser. As a prox, its fixed point depends on the step, so that is constant."""

from collections.abc import Sequence

from opsplit.accelerators import Anderson
from opsplit.core.errors import OpsplitValueError
from opsplit.core.properties import properties_of
from opsplit.core.protocols import ProxOperator, Run
from opsplit.core.traits import derives_steps, needs_short_step
from opsplit.model.black_boxes import is_black_box
from opsplit.model.model import Model
from opsplit.planning.request import Picks
from opsplit.schemes import DavisYin, ForwardBackward, PrimalDual

_STABLE = 4 / 3  # step·L, up to which gradient steps on a quadratic converge even with full momentum


def has_denoiser(terms: Sequence[ProxOperator]) -> bool:
    return any(properties_of(term).denoiser for term in terms)


def are_gradients(model: Model) -> bool:
    """Whether it has denoisers, and each is in a gradient, as that of `RED` is."""
    blocks = [block for block in model.blocks if block.facts.denoiser]
    return bool(blocks) and all(block.by_denoiser for block in blocks)


def picks_on_terms(model: Model, picks: Picks) -> Picks:
    """Return the parts for such denoisers. The other terms go in by their proxes, which spares the most calls."""
    others = [own for own in model.parts if not any(block.by_denoiser for block in own)]
    blocks = [block for own in others for block in own]
    once = "it calls the denoiser once an iteration"
    if len(others) > 2 or any(h.needs_map or is_black_box(h) for h in blocks) or _has_complex_data(model):
        picks = picks.choose("scheme", PrimalDual(), f"{once}, and takes any number of terms and maps")
    else:
        scheme = DavisYin() if len(others) == 2 else ForwardBackward()
        picks = picks.choose("scheme", scheme, f"{once}, and takes the other terms by their proxes")
    return picks.choose("accelerator", Anderson(), "a denoiser has no objective to search on")


def _has_complex_data(model: Model) -> bool:
    """Whether x is real and some data are not, so that their term's prox would not serve."""
    return any(block.K.range.is_complex != model.space.is_complex for block in model.blocks)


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
