"""Print the ends of the supported range, or the Python to test with.

lowest: pip constraints that hold each dependency at the lowest version that pyproject.toml allows.
newest: the newest Python that runs here, from the PATH or from pyenv.
fastest: the system's build of this version of Python if there is one, or else this one.
"""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

# A shim may fail to run, and a system's Python may be unable to make an environment.
PROBE = "import ensurepip, sys, venv; assert sys.version_info.releaselevel == 'final'; print(*sys.version_info[:3])"


def lowest():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))["project"]
    extras = (each for extra in project["optional-dependencies"].values() for each in extra)
    bounds = (re.match(r"([\w.-]+).*>=\s*([\w.]+)", each) for each in (*project["dependencies"], *extras))
    return "\n".join(f"{bound[1]}=={bound[2]}" for bound in bounds if bound)


def newest():
    pyenv = Path(os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv")
    folders = [*map(Path, os.get_exec_path()), *pyenv.glob("versions/*/bin")]
    named = {path: re.fullmatch(r"python3\.(\d+)", path.name) for each in folders for path in each.glob("python3.*")}
    later = [str(path) for path, name in named.items() if name and int(name[1]) > sys.version_info.minor]
    return max([sys.executable, *later], key=version)


def fastest():
    """A distribution optimises its Python with a profile. pyenv does not, and its build can take twice as long."""
    system = shutil.which("python3", path=os.defpath)
    return os.path.realpath(system) if system and version(system)[:2] == sys.version_info[:2] else sys.executable


def version(python):
    try:
        return tuple(map(int, subprocess.check_output([python, "-c", PROBE], stderr=subprocess.DEVNULL).split()))
    except (OSError, subprocess.CalledProcessError):
        return ()


if __name__ == "__main__":
    print({"lowest": lowest, "newest": newest, "fastest": fastest}[sys.argv[1]]())
