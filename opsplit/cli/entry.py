"""The entry point: run a command, and turn whatever ends it into a message and an exit code."""

from __future__ import annotations

import os
import sys
import traceback
import warnings
from collections.abc import Sequence
from importlib import import_module

from opsplit.cli.arguments import parser
from opsplit.cli.console import Exit, complain, tolerate_any_terminal
from opsplit.core.errors import ConvergenceWarning, OpsplitError, ProxError


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit code. `opsplit` and `python -m opsplit` both call this.

    - 0: The run converged, or every run of a study did.
    - 1: A run ended with another status, or some run of a study failed.
    - 2: Bad input, a missing extra, or a study in which every run failed.
    - 3: Another failure, such as a fault in a plugin or a full disk. `--traceback` shows where it arose.
    - 130: Ctrl-C. What was reached so far is printed and saved.
    - 141: Standard output was closed, as by `head`. Files are saved all the same.

    With `--json`, `solve` prints an object with `status`, `converged`, `objective`, `iterations`, `evaluations`,
    `residual`, `gap`, `elapsed`, `message`, `optimality`, `guarantee`, `solver` (as resolved, in the form of a spec),
    `solution`, `duals`, `proxes`, `methods`, `farkas` and `ray`, and named unknowns under `unknowns`. `compare` prints
    `rows` and `summary`. Infinity and NaN are `null`, and a complex array is `{"real": [...], "imag": [...]}`.

    Every output's path is checked before the run, and missing folders are made. If a file cannot be written after all,
    it goes to the system's temporary folder, and a message says where.

    A spec may have 16 MiB and 64 levels of nesting, a grid 100,000 points, a family 1,000,000 seeds, and a study
    10,000,000 runs on 256 workers. The name of an unknown is a letter followed by letters, digits or `_`. It may not be
    `file`, `name`, `grid` or `solution`, nor differ from another only in case. Arrays in a grid are named by their
    shapes, or their entries if they have few, and by their files if two of those names would be alike.

    Args:
        arguments: The words after the program's name. By default they are those of this process.
    """
    tolerate_any_terminal()
    options = parser().parse_args(arguments)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # the report and the exit code say so
            warnings.showwarning = lambda message, *_, **__: complain("warning", message)
            code: int = import_module(f"opsplit.cli.{options.module}").run(options)
        print(end="", flush=True)
    except KeyboardInterrupt:
        complain("interrupted", "Nothing was run to its end.")
        return Exit.INTERRUPTED
    except BrokenPipeError:
        _discard_output()
        return Exit.CLOSED_PIPE
    except Exception as error:
        if options.traceback:
            traceback.print_exc()
        return _report(error)
    return code


def _report(error: Exception) -> Exit:
    if isinstance(error, OpsplitError):
        complain("error", error)
        return Exit.FAILURE if isinstance(error, ProxError) else Exit.BAD_INPUT
    if isinstance(error, MemoryError):
        complain(
            "error", f"The problem does not fit in memory. {error}".strip() + " Use sparse matrices, or less data."
        )
        return Exit.FAILURE
    complain("error", f"{type(error).__name__}: {error}\nAdd --traceback to see where it arose.")
    try:
        print(end="", flush=True)
    except OSError:
        _discard_output()
    return Exit.FAILURE


def _discard_output() -> None:
    """Keep the interpreter from failing once more when it flushes standard output at exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
