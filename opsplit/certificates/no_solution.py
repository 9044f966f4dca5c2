"""The proofs of no solution, in every variable in which they have to hold. Floating-point warnings have to be off."""

from collections.abc import Sequence

from opsplit.certificates.conditioning import Conditioning, conditioning, loose_under
from opsplit.certificates.infeasibility import farkas_vector
from opsplit.certificates.unboundedness import ray
from opsplit.core.arrays import Array
from opsplit.model.blocks import Block
from opsplit.model.iterate import Duals, Iterate, duals_on
from opsplit.model.model import Model
from opsplit.presolve.centring import Centred, centred


def _other_bases(model: Model, found: Conditioning) -> list[Centred]:
    every = centred(model.given), *found.bases
    return [basis for basis in every if isinstance(basis, Centred) and basis is not model]


def proven_normals(model: Model, blocks: Sequence[Block], x: Array, directions: Duals) -> Duals | None:
    """Return a Farkas vector near these directions, on some blocks of the model. x is in the user's variable."""
    if not (normals := farkas_vector(model, blocks, model.enter(x), directions)):
        return None
    given = model.given
    found = conditioning(given, loose_under(given, normals))
    by_key = {block.key: block for block in given.blocks}
    for basis in _other_bases(model, found):
        same = [basis.block(by_key.get(block.key, block)) for block in blocks if block.key in normals]
        if farkas_vector(basis, same, basis.enter(x), normals) is None:
            return None
    return normals if found.unresolved is None else None


def proven_ray(model: Model, iterate: Iterate, direction: Array) -> Array | None:
    """Return a ray in the user's variable, given a direction in the model's own."""

    def ray_in(basis: Model, along: Array) -> Array | None:
        x = basis.enter(iterate.x)
        return ray(basis, x, duals_on(basis, basis.blocks, iterate._replace(x=x)), along)

    if (along := ray_in(model, direction)) is None:
        return None
    restored = model.leave(along)
    found = conditioning(model.given, lambda _: restored != 0)
    holds = all(ray_in(basis, basis.enter(restored)) is not None for basis in _other_bases(model, found))
    return restored if holds and found.unresolved is None else None
