# Sourced by run and quick: a scratch folder, and the means to install into it.

scratch=$(mktemp -d)
trap 'wait; rm -rf "$scratch"' EXIT
unset PYTHONDONTWRITEBYTECODE  # so that only what is imported is compiled, and only once

# uv fetches and unpacks each package once for all the environments of a run. tests/cli/installed.sh tries pip.
if [ -z "${OPSPLIT_UV:-}" ]; then
    python3 -m pip install --quiet --no-compile --root-user-action ignore --target "$scratch/uv" uv
    export OPSPLIT_UV=$scratch/uv/bin/uv UV_CACHE_DIR=$scratch/uv/cache
fi

# Usage: install_into_fresh PYTHON REQUIREMENT...    The environment is $scratch/venv.
install_into_fresh() {
    "$1" -m venv --without-pip "$scratch/venv"
    "$OPSPLIT_UV" pip install --quiet --python "$scratch/venv/bin/python" "${@:2}"
}
