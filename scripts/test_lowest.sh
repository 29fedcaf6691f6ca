#!/usr/bin/env bash
# Runs the quick tests on the lowest version of each dependency that setup.cfg allows, in an
# environment of its own. Options go to pytest. Those versions have wheels for Python 3.11 and 3.12.
set -euo pipefail
source "$(dirname "$(readlink -f "${BASH_SOURCE[0]}")")/install.sh"

VENV=$VENV-lowest
mapfile -t lowest < <(sed -nE 's/^ +([a-z][a-z0-9_-]*)(\[.*\])?>=([0-9.]+).*/\1==\3/p' "$REPOSITORY/setup.cfg")
install_package test --constraint <(printf '%s\n' "${lowest[@]}")
cd "$REPOSITORY"
trap give_to_user EXIT
# Another Numba would otherwise overwrite the kernels that the usual environment has compiled.
export NUMBA_CACHE_DIR=$VENV/kernels
compile_kernels
"$VENV/bin/python" -m pytest -ra -m quick "$@"
