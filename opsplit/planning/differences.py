"""The automatic choice for a problem with concave terms, and the refusal of a scheme that cannot take them."""

from opsplit.core import checks
from opsplit.core.errors import OpsplitValueError
from opsplit.core.traits import takes_concave
from opsplit.model.model import Model
from opsplit.planning.request import Picks
from opsplit.schemes import ProximalDCA


def picks_on_terms(model: Model, picks: Picks) -> Picks:
    """Return the parts so far, with a scheme that takes concave terms."""
    picks = picks.choose("scheme", ProximalDCA(), "it takes a concave term by its subgradients")
    if not takes_concave(picks.scheme):
        raise OpsplitValueError(
            f"{type(picks.scheme).__name__} cannot take the concave term "
            f"{checks.brief(model.terms[model.concave[0].term])}. Use ProximalDCA() or FourOperator(), or leave the "
            "scheme to solve. A scheme of your own declares own_terms and takes_concave, and reads run.p."
        )
    return picks
