"""A results file that a study is writing: locked, appended to, and followed if something else takes its place."""

import errno
import os
import sys
import tempfile
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import IO, TypeAlias
from weakref import WeakSet

from opsplit.comparison import results_format
from opsplit.comparison.results_format import Header
from opsplit.comparison.rows import Key, Outcome
from opsplit.core import checks
from opsplit.core.errors import OpsplitValueError

Identify: TypeAlias = Callable[[int], Mapping[str, str]]
"""Gives the identity of a study by the rules of an edition."""


class Journal:
    """Opens the results file of a study, or starts it. Any other file is refused and left as it is."""

    def __init__(self, path: str | os.PathLike[str], header: Header, identify: Identify) -> None:
        checks.path("results", path)
        self._name, self._path = path, Path(path).absolute()
        self._header, self._identify = header, identify
        self.outcomes: dict[Key, Outcome] = {}
        self.outcomes = self._open()

    def save(self, key: Key, outcome: Outcome) -> None:
        """Put a run on the disk."""
        self._follow()
        self.outcomes[key] = outcome
        self._append(results_format.run_line(key, outcome))

    def close(self) -> None:
        """Let go of the file, with every run in it."""
        try:
            self._follow()
        finally:
            self._file.close()

    def _open(self) -> dict[Key, Outcome]:
        """Take the file at the path, add the runs that it lacks, and return those that it had."""
        self._file = _opened(self._path, self._name, "a+b")
        try:
            _lock(self._file, self._name)
            found = self._read()
        except BaseException:
            self._file.close()
            raise
        self._append(b"".join(results_format.run_line(*run) for run in self.outcomes.items() if run[0] not in found))
        return found

    def _read(self) -> dict[Key, Outcome]:
        """Return the runs in the file, and leave it ready for the next line."""
        file = self._file
        file.seek(0)
        if results_format.is_unstarted(file):
            file.truncate(0)
            self._append(results_format.header_line(self._header))
        file.seek(0)
        header = results_format.read_header(file, self._name)
        own = self._identify(header.edition)
        if differing := [name for name in {**own, **header.identity} if header.identity.get(name) != own.get(name)]:
            raise OpsplitValueError(
                f"The results file {self._name} belongs to another study: the {' and the '.join(differing)} differ. "
                "Name a new file, or remove this one to start again."
            )
        found, end = results_format.read_runs(file, self._name, header)
        if end < file.tell():
            file.truncate(end)
        file.seek(end - 1)
        if file.read(1) != b"\n":
            self._append(b"\n")
        return found

    def _append(self, lines: bytes) -> None:
        self._file.write(lines)
        self._file.flush()
        os.fsync(self._file.fileno())
        self._left = _stamp(self._file.fileno())

    def _follow(self) -> None:
        """An editor, a checkout or a synchronised folder may have replaced, rewritten or removed the file."""
        if _stamp(self._path) == self._left:
            return
        self._file.close()
        try:
            self._open()
        except OpsplitValueError as error:
            folder = self._path.parent if os.access(self._path.parent, os.W_OK) else None
            descriptor, spare = tempfile.mkstemp(self._path.suffix, f"{self._path.stem}-", folder)
            os.close(descriptor)
            self._name = self._path = Path(spare)
            self._open()
            message = f"The results file was changed during the study, so the runs are saved in {spare}. {error}"
            warnings.warn(message, stacklevel=4)


def load(path: str | os.PathLike[str]) -> tuple[Header, dict[Key, Outcome]]:
    """Read a results file, which may be unfinished."""
    checks.path("results", path)
    with _opened(Path(path), path, "rb") as file:
        header = results_format.read_header(file, path)
        return header, results_format.read_runs(file, path, header)[0]


def _stamp(file: Path | int) -> tuple[int, ...] | None:
    try:
        status = os.stat(file)
    except OSError:
        return None
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns


def _opened(path: Path, name: object, mode: str) -> IO[bytes]:
    try:
        if mode != "rb":
            path.parent.mkdir(parents=True, exist_ok=True)
        return open(path, mode)
    except OSError as error:
        raise OpsplitValueError(
            f"The results file {name} cannot be opened: {error.strerror}. Check the path."
        ) from error


_locked: WeakSet[IO[bytes]] = WeakSet()


def _lock(file: IO[bytes], name: object) -> None:
    """Keep a second study out of the file. A lock by lockf would go when this process closed any other handle on it."""
    if sys.platform != "win32":
        import fcntl

        _locked.add(file)
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EACCES, errno.EAGAIN):  # anything else is a file system without locks
                raise OpsplitValueError(
                    f"The results file {name} is in use by a running study. Wait for it, or name another file."
                ) from error


def _disinherit() -> None:
    """A forked worker shares the locks of its parent, and would hold them after the study had ended or been killed."""
    for file in _locked:
        if not file.closed:
            with open(os.devnull, "r+b") as nothing:
                os.dup2(nothing.fileno(), file.fileno(), inheritable=False)


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_disinherit)
