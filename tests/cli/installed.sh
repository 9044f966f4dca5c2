#!/usr/bin/env bash
# Install opsplit as a new user would, outside the checkout and without extras, and try it.
# Usage: installed.sh [wheel] [git]    Both by default. A git URL sees only what is committed.
set -euo pipefail

checkout=$(cd "$(dirname "$0")/../.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
unset PYTHONPATH
cp -r "$checkout/examples/specs" specs

for source in ${@:-wheel git}; do
    "${PYTHON:-python3}" -m venv "$source-env"
    bin=$scratch/$source-env/bin
    if [ "$source" = wheel ]; then
        "$bin/pip" wheel --quiet --no-deps --wheel-dir dist "$checkout"
        "$bin/pip" install --quiet --no-compile dist/opsplit-*.whl
    else
        "$bin/pip" install --quiet --no-compile "git+file://$checkout"
    fi

    "$bin/opsplit" demo
    "$bin/python" -m opsplit solve specs/regression.toml
    code=0
    "$bin/opsplit" compare specs/study.toml 2>message || code=$?
    grep -F 'pip install "opsplit[plot]"' message
    [ "$code" = 2 ]
    echo "Installed from $source: ok"
done
