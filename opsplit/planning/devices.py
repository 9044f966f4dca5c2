"""What a run on a device refuses."""

from opsplit.core import checks
from opsplit.core.device import NotOnDevice
from opsplit.core.properties import properties_of
from opsplit.linalg.action import Action
from opsplit.model.blocks import Block
from opsplit.model.model import Model


def require_portable(model: Model) -> None:
    """Raise, with the term's name, if the variable is on a device and a term needs host memory."""
    if (device := model.space.device) is None:
        return
    for term, blocks in zip(model.terms, model.parts, strict=True):
        if properties_of(term).host_only:
            raise NotOnDevice(
                f"{checks.brief(term)} runs in host memory only, but the variable is an array of {device}. "
                "Move the data to the host, or use another term."
            )
        if any(map(_has_sparse_matrix, blocks)):
            raise NotOnDevice(
                f"{checks.brief(term)} has a SciPy sparse matrix, but the variable is an array of {device}. Pass "
                "linear_map(lambda x: A @ x, like=x) with A on that device, or move the data to the host."
            )


def _has_sparse_matrix(block: Block) -> bool:
    return any(isinstance(K, Action) and hasattr(K.stored, "tocsc") for K in (block.K, block.hessian))
