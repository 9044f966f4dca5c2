"""Files that a command writes: checked before the run, and never half-written."""

import os
import shutil
import tempfile
from collections.abc import Callable, Collection, Iterable
from pathlib import Path

from opsplit.cli.console import complain
from opsplit.core.errors import OpsplitValueError


def check_outputs(outputs: Iterable[tuple[Path, Collection[str] | None]], inputs: Iterable[Path]) -> None:
    """Refuse a path that has none of its endings, is an input or another output, or cannot be written."""
    taken = dict.fromkeys(inputs, "an input of this spec")
    for path, endings in outputs:
        if endings is not None and path.suffix.lower() not in endings:
            raise OpsplitValueError(f"{path} has no ending that tells its format. Use one of {', '.join(endings)}.")
        try:
            for other, role in taken.items():
                if _same(path, other):
                    raise OpsplitValueError(f"{path} is {role}, and would be overwritten. Choose another name.")
            if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
                raise OpsplitValueError(f"{path} is not a file that can be written. Choose another name.")
            (folder := _resolved(path).parent).mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            raise OpsplitValueError(f"{path} cannot be written: {error.strerror}. Choose another place.") from error
        taken[path] = "named for two outputs"


def _resolved(path: Path) -> Path:
    return Path(os.path.realpath(path))


def _same(a: Path, b: Path) -> bool:
    return a.samefile(b) if a.exists() and b.exists() else _resolved(a) == _resolved(b)


def save(path: Path, write: Callable[[Path], object]) -> bool:
    """Write a file, and return whether it is in its place. If that has gone since the check, a copy is kept."""
    target = _resolved(path)
    try:
        with tempfile.TemporaryDirectory(prefix=".opsplit-", dir=target.parent) as folder:
            write(draft := Path(folder, path.name))
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
    except (OSError, OpsplitValueError) as error:
        complain("error", f"{path} was not written: {error}")
        return _rescue(path, write)
    return True


def _rescue(path: Path, write: Callable[[Path], object]) -> bool:
    try:
        with tempfile.TemporaryDirectory() as folder:
            write(draft := Path(folder, path.name))
            kept = shutil.move(draft, tempfile.mkdtemp(prefix="opsplit-"))
    except (OSError, OpsplitValueError):
        return False
    complain("note", f"It is saved as {kept} instead.")
    return False
