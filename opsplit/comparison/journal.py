"""The results file: a line of JSON that describes the study, and then a line for each run that has ended."""

import errno
import json
import math
import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from opsplit.comparison.rows import Key, Label, Outcome
from opsplit.core import checks
from opsplit.core.errors import OpsplitValueError

_FORMAT = "opsplit-results"
_VERSION = 1
_LONGEST_HEADER = 2**28
_MALFORMED = (ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError)


@dataclass(frozen=True)
class Header:
    """Which study a file belongs to."""

    identity: Mapping[str, str]
    problems: Sequence[Label]
    solvers: Sequence[Label]


class Journal:
    """A results file that is open for more runs."""

    def __init__(self, file: IO[bytes], outcomes: dict[Key, Outcome]) -> None:
        self._file, self.outcomes = file, outcomes

    def save(self, key: Key, outcome: Outcome) -> None:
        """Put a run on the disk."""
        problem, seed, solver = key
        _append(self._file, _line({"problem": problem, "seed": seed, "solver": solver, **asdict(outcome)}))


@contextmanager
def resume(path: str | os.PathLike[str], header: Header) -> Iterator[Journal]:
    """Open the results file of a study, or start it. Any other file is refused and left as it is."""
    first = _line({"format": _FORMAT, "version": _VERSION, **asdict(header)})
    with _opened(path, "a+b") as file:
        _lock(file, path)
        file.seek(0)
        if first[:-1].startswith(file.read(len(first))):  # new, or killed before the first line was whole
            file.truncate(0)
            _append(file, first)
        file.seek(0)
        found = _read_header(file, path)
        if differing := [name for name, value in header.identity.items() if found.identity.get(name) != value]:
            raise OpsplitValueError(
                f"The results file {path} belongs to another study: the {' and the '.join(differing)} differ. "
                "Name a new file, or remove this one to start again."
            )
        outcomes, end = _read_runs(file, path, found)
        if end < file.tell():
            file.truncate(end)
        yield Journal(file, outcomes)


def load(path: str | os.PathLike[str]) -> tuple[Header, dict[Key, Outcome]]:
    """Read a results file, which may be unfinished."""
    with _opened(path, "rb") as file:
        header = _read_header(file, path)
        return header, _read_runs(file, path, header)[0]


def _opened(path: str | os.PathLike[str], mode: str) -> IO[bytes]:
    checks.path("results", path)
    try:
        if mode != "rb":
            Path(path).parent.mkdir(parents=True, exist_ok=True)
        return open(path, mode)
    except OSError as error:
        raise OpsplitValueError(
            f"The results file {path} cannot be opened: {error.strerror}. Check the path."
        ) from error


def _lock(file: IO[bytes], path: object) -> None:
    """Keep a second process from running the same study. Unlike flock, this lock does not pass to forked workers."""
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EACCES, errno.EAGAIN):  # anything else is a file system without locks
                raise OpsplitValueError(
                    f"The results file {path} is in use by a running study. Wait for it, or name another file."
                ) from error


def _append(file: IO[bytes], line: bytes) -> None:
    file.write(line)
    file.flush()
    os.fsync(file.fileno())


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


def _read_header(file: IO[bytes], path: object) -> Header:
    line = file.readline(_LONGEST_HEADER)
    try:
        record = json.loads(line)
        version = record["version"] if record["format"] == _FORMAT and line.endswith(b"\n") else None
        if version == _VERSION:
            problems, solvers = ([_label(**label) for label in record[kind]] for kind in ("problems", "solvers"))
            return Header(dict(record["identity"]), problems, solvers)
    except _MALFORMED:
        version = None
    if version is None:
        raise OpsplitValueError(f"{path} is not a results file of opsplit. Name a new file, or that of a study.")
    raise OpsplitValueError(
        f"The results file {path} has format version {version}, and this opsplit reads version {_VERSION}. "
        "Upgrade opsplit, or name a new file."
    )


def _label(name: str, point: Mapping[str, Any], seeds: Sequence[int | None]) -> Label:
    return Label(str(name), dict(point), tuple(None if seed is None else int(seed) for seed in seeds))


def _read_runs(file: IO[bytes], path: object, header: Header) -> tuple[dict[Key, Outcome], int]:
    """Return the runs, and where the last ends. A line without its newline was cut short by a kill, and is no run."""
    seeds = {label.name: set(label.seeds) for label in header.problems}
    solvers = {label.name for label in header.solvers}
    outcomes: dict[Key, Outcome] = {}
    end = file.tell()
    for number, line in enumerate(file, 2):
        if not line.endswith(b"\n"):
            break
        try:
            record = json.loads(line)
            problem, seed, solver = key = record["problem"], record["seed"], record["solver"]
            if seed not in seeds[problem] or solver not in solvers:
                raise KeyError(key)
            outcomes[key] = _outcome(record)
        except _MALFORMED as error:
            raise OpsplitValueError(
                f"Line {number} of the results file {path} is damaged. Delete that line, and its run is done again."
            ) from error
        end += len(line)
    return outcomes, end


def _outcome(record: Mapping[str, Any]) -> Outcome:
    kinds = {"iterations": int, "evaluations": int, "objective": float, "residual": float, "elapsed": float}
    return Outcome(
        status=str(record["status"]),
        message=str(record["message"]),
        success=bool(record["success"]),
        shared=bool(record["shared"]),
        history={name: np.array(values, dtype=float) for name, values in record["history"].items()},
        **{name: None if record[name] is None else kind(record[name]) for name, kind in kinds.items()},
    )
