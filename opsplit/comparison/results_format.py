"""The format of a results file: a line of JSON that describes the study, and then a line for each run that ended."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import IO, Any

import numpy as np

from opsplit.comparison.rows import Key, Label, Outcome, numbered
from opsplit.core.errors import OpsplitValueError
from opsplit.core.migration import RESULTS_HEADER, RESULTS_RUN, migrated

_FORMAT = "opsplit-results"
_VERSION = 1
_LONGEST_HEADER = 2**28
_MALFORMED = (ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError)


@dataclass(frozen=True)
class Header:
    """Which study a file belongs to. `edition` says by which rules the digests of its identity were taken."""

    edition: int
    identity: Mapping[str, str]
    problems: Sequence[Label]
    solvers: Sequence[Label]
    starts: int | None = None


def header_line(header: Header) -> bytes:
    """Return the first line of a file."""
    return _line({"format": _FORMAT, "version": _VERSION, **asdict(header)})


def run_line(key: Key, outcome: Outcome) -> bytes:
    """Return the line of a run."""
    problem, seed, solver, start = key
    return _line({"problem": problem, "seed": seed, "solver": solver, "start": start, **asdict(outcome)})


def is_unstarted(file: IO[bytes]) -> bool:
    """Whether a file is empty, or its study was killed before the first line was whole."""
    opening, line = _line({"format": _FORMAT, "version": _VERSION})[:-2] + b",", file.readline(_LONGEST_HEADER)
    return opening.startswith(line[: len(opening)]) and _is_cut(line) and not file.read(1)


def read_header(file: IO[bytes], name: object) -> Header:
    """Read the first line of a file."""
    try:
        record = json.loads(file.readline(_LONGEST_HEADER))
        version = record["version"] if record["format"] == _FORMAT else None
        if version == _VERSION:
            record = migrated(record, RESULTS_HEADER)
            problems, solvers = ([_label(**label) for label in record[kind]] for kind in ("problems", "solvers"))
            starts = None if record["starts"] is None else int(record["starts"])
            return Header(int(record["edition"]), dict(record["identity"]), problems, solvers, starts)
    except _MALFORMED:
        version = None
    if version is None:
        raise OpsplitValueError(f"{name} is not a results file of opsplit. Name a new file, or that of a study.")
    raise OpsplitValueError(
        f"The results file {name} has format version {version}, and this opsplit reads version {_VERSION}. "
        "Upgrade opsplit, or name a new file."
    )


def read_runs(file: IO[bytes], name: object, header: Header) -> tuple[dict[Key, Outcome], int]:
    """Return the runs after the header, and where the last of them ends."""
    seeds = {label.name: set(label.seeds) for label in header.problems}
    solvers = {label.name for label in header.solvers}
    starts = numbered(header.starts)
    outcomes: dict[Key, Outcome] = {}
    end = file.tell()
    for number, line in enumerate(file, 2):
        if line.isspace() or _is_cut(line):
            continue
        try:
            record = migrated(json.loads(line), RESULTS_RUN)
            problem, seed, solver, start = key = record["problem"], record["seed"], record["solver"], record["start"]
            if seed not in seeds[problem] or solver not in solvers or start not in starts:
                raise KeyError(key)
            outcomes[key] = _outcome(record)
        except _MALFORMED as error:
            raise OpsplitValueError(
                f"Line {number} of the results file {name} is damaged. Delete that line, and its run is done again."
            ) from error
        end = file.tell()
    return outcomes, end


def _is_cut(line: bytes) -> bool:
    """Whether a kill cut a line short. One that lacks only its newline is whole: no part of a JSON object is one."""
    if line.endswith(b"\n"):
        return False
    try:
        json.loads(line)
    except _MALFORMED:
        return True
    return False


def _line(record: Mapping[str, Any]) -> bytes:
    return json.dumps(_encoded(record), allow_nan=False, separators=(",", ":")).encode() + b"\n"


def _encoded(value: Any) -> Any:
    """JSON has no infinity or NaN, so they are written as the strings that `float` reads."""
    if isinstance(value, Mapping):
        return {key: _encoded(member) for key, member in value.items()}
    if isinstance(value, np.ndarray):
        return value.tolist() if np.isfinite(value).all() else [_encoded(member) for member in value.tolist()]
    if isinstance(value, list | tuple):
        return [_encoded(member) for member in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _label(name: str, point: Mapping[str, Any], seeds: Sequence[int | None]) -> Label:
    return Label(str(name), dict(point), tuple(None if seed is None else int(seed) for seed in seeds))


def _outcome(record: Mapping[str, Any]) -> Outcome:
    kinds = {"iterations": int, "evaluations": int, "objective": float, "residual": float, "elapsed": float}
    kinds |= {"products": int, "factorisations": int, "optimality": float, "proxes": int}
    return Outcome(
        status=str(record["status"]),
        message=str(record["message"]),
        success=bool(record["success"]),
        shared=bool(record["shared"]),
        violation=float(record["violation"]),
        history={name: np.array(values, dtype=float) for name, values in record["history"].items()},
        **{name: None if (value := record[name]) is None else kind(value) for name, kind in kinds.items()},
    )
