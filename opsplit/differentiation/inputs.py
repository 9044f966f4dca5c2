"""What a solution is a function of, in the graph of torch or JAX: the results of taps, and tensors that no tap reaches.

This is the forward pass. It also looks for every way in which a tensor could be left without its gradient.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from opsplit.core.checks import brief
from opsplit.core.errors import NoGradientError
from opsplit.core.kinds import Kind
from opsplit.core.libraries import Library, is_followed, noting_followed
from opsplit.core.sources import Path, along
from opsplit.core.tracing import depends_on, depends_only_on, followed_in
from opsplit.differentiation.sources import is_held_detached, is_in_users_code, only_describes
from opsplit.differentiation.taps import Role, Tap, followed_map, taps_of, untapped_in
from opsplit.differentiation.terms import TermGradients


class Tapped(NamedTuple):
    """The result of a tap that needs a gradient, with the place of that tap among those of its term."""

    number: int
    role: Role
    output: Any


class TermInputs:
    """Those of one term. Its paths start at the term.

    Attributes:
        sources: The tensors and modules that need gradients, which they get by the names of their arguments.
        tapped: The results of the taps that need gradients.
        reached_by_value: The sources whose share in the objective's gradient is that of a tap.
        cut_off: The error for the solution's gradient or for the objective's, by whether it is the objective's.
    """

    def __init__(self, term: Any, sources: dict[Path, Any], library: Library) -> None:
        self.term, self.library = term, library
        self.sources = {
            path: each for path, each in sources.items() if followed_in(each) and not only_describes(term, path)
        }
        self.tapped: list[Tapped] = []
        self.reached_by_value: set[Path] = set()
        self.cut_off: dict[bool, NoGradientError] = {}
        maps = [along(term, path)[-2] for path in sources if path[-1] == "like"]
        self._maps = [(F, output) for F in maps for output in followed_map(F, library)]
        self._in_code = [path for path in self.sources if is_in_users_code(term, path)]

    @property
    def needs_taps(self) -> bool:
        return bool(self._maps or self._in_code)

    def tensors(self) -> list[Any]:
        """Return the results of the taps, and then one tensor for each source."""
        return [*(each.output for each in self.tapped), *(followed_in(each)[0] for each in self.sources.values())]

    def every_tensor(self) -> list[Any]:
        """Return all that are known to need a gradient, for an error to reach them."""
        parameters = (tensor for each in self.sources.values() for tensor in followed_in(each))
        return [*(each.output for each in self.tapped), *(output for _, output in self._maps), *parameters]

    def require_current(self) -> None:
        for path in self.sources:
            if is_held_detached(self.term, path) and along(self.term, path)[-2]._is_outdated():
                raise NoGradientError(
                    f"A tensor in {brief(self.term)} was changed in place after that term was built, so the run had "
                    "its old value. Build the term again after each step of the optimiser."
                )

    def tap(self, gradients: TermGradients, kind: Kind) -> None:
        """Call the user's functions at the solution, and drop the sources that those lead back to."""
        taps = [*taps_of(gradients, kind)]
        for number, tap in enumerate(taps):
            if is_followed(output := self._called(tap)):
                self.tapped.append(Tapped(number, tap.role, output))
        for path in self._in_code:
            if not is_held_detached(self.term, path):
                self._leave_to_taps(path)
        self._compare_pairs(taps)
        self._require_all_reached(gradients, taps)

    def _called(self, tap: Tap) -> Any:
        with noting_followed() as detached:
            output = tap.call()
        if detached:
            raise NoGradientError(
                f"A function in {brief(self.term)} passes a tensor that needs a gradient to opsplit's own operators "
                f"or maps, whose results have none. Write all of it in {self.library.name}."
            )
        return output

    def _leave_to_taps(self, path: Path) -> None:
        tensors = followed_in(self.sources[path])
        if depends_on(self.library, [each.output for each in self.tapped if each.role is not Role.VALUE], tensors):
            del self.sources[path]
        elif depends_on(self.library, [each.output for each in self.tapped if each.role is Role.VALUE], tensors):
            self.reached_by_value.add(path)

    def _compare_pairs(self, taps: Sequence[Tap]) -> None:
        """An adjoint depends on the same tensors as its map, and a value on the same as its prox or gradient."""
        followed = {each.number for each in self.tapped}
        for number, tap in enumerate(taps):
            has_graph, other_has_graph = number in followed, number - 1 in followed
            if has_graph == other_has_graph:
                continue
            if tap.role is Role.ADJOINT:
                raise self._detaches("forward" if has_graph else "adjoint", "the solution")
            if tap.role is Role.VALUE and not has_graph:
                self.cut_off[True] = self._detaches("value", "result.objective")
            elif tap.role is Role.VALUE and not self.reached_by_value:
                self.cut_off[False] = self._detaches("prox or gradient", "the solution")

    def _require_all_reached(self, gradients: TermGradients, taps: Sequence[Tap]) -> None:
        missed = Counter(id(F) for F, _ in self._maps) - Counter(id(tap.map) for tap in taps)
        parts = [F for F, _ in self._maps if id(F) in missed]
        by_name = [each for path in self._in_code if path in self.sources for each in followed_in(self.sources[path])]
        parts += [part for part, found in untapped_in(gradients) if not depends_only_on(self.library, found, by_name)]
        if parts:
            raise NoGradientError(
                f"No gradient can reach the tensors that {brief(parts[0])} captures. Put no rule around a function of "
                "your own but a factor, translate, tilt or compose, write a chain of nonlinear maps as one, and give "
                "a linear_map to compose or LeastSquares. Or detach those tensors."
            )

    def _detaches(self, function: str, what: str) -> NoGradientError:
        return NoGradientError(
            f"The {function} function in {brief(self.term)} is cut off from its parameters, so {what} has no gradient. "
            f"Write it in {self.library.name} with nothing detached, and let it return an array and not a float."
        )
