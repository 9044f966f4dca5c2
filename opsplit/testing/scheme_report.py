"""What `check_scheme` returns."""

from collections.abc import Mapping
from dataclasses import dataclass


@dataclass(frozen=True, repr=False)
class SchemeReport:
    """What a scheme has passed, and what that leaves open. Print it.

    Attributes:
        scheme: Its name.
        ran: What was shown, by the name of the problem or the check.
        skipped: Why nothing was. A name is in both if only some of its sizes or steps were skipped.
    """

    scheme: str
    ran: Mapping[str, str]
    skipped: Mapping[str, str]

    def __repr__(self) -> str:
        lines = [f"{self.scheme} passed: {len(self.ran)} ran, {len(self.skipped)} skipped."]
        for title, notes in (("Ran", self.ran), ("Skipped", self.skipped)):
            lines += [f"{title}:", *listed(notes)] if notes else []
        return "\n".join(lines)


def listed(notes: Mapping[str, str]) -> list[str]:
    """Return a line for each different note, with the names that have it."""
    names: dict[str, list[str]] = {}
    for name, note in notes.items():
        names.setdefault(note, []).append(name)
    return [f"  {'; '.join(each)}: {note}" for note, each in names.items()]
