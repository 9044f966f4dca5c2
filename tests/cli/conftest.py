import json
import os
import signal
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import pytest

from opsplit.cli import main


class Ran(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=lambda constant: pytest.fail(f"{constant} is not JSON"))


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(capsys):
    """Run a command in this process, after writing `spec` to spec.toml."""

    def run(command, spec=None):
        if spec is not None:
            Path("spec.toml").write_text(spec, encoding="utf-8")
        return Ran(main(command.split()), *capsys.readouterr())

    return run


@pytest.fixture
def start():
    """Start a command in a process group of its own."""
    processes = []
    # Tests that run in a shell's background ignore Ctrl-C, and a command would inherit that.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)

    def start(command, *, stdout=subprocess.PIPE, **environment):
        processes.append(
            subprocess.Popen(
                [sys.executable, "-m", "opsplit", *command.split()],
                stdout=stdout,
                stderr=subprocess.PIPE,
                text=True,
                env=os.environ | environment,
                start_new_session=True,
            )
        )
        return processes[-1]

    yield start
    signal.signal(signal.SIGINT, before)
    for process in processes:
        with process:
            process.kill()
