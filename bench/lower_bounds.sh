#!/bin/bash
# Runs the serial tests with the oldest version of each package that pyproject.toml allows.
# Usage: bench/lower_bounds.sh FOLDER [PYTEST OPTIONS]. The environment is made in the folder. The kernels come from `make setup`.
set -euo pipefail
cd "$(dirname "$0")/.."
folder=$1
shift

mapfile -t oldest < <(python3 -c '
import tomllib
for requirement in tomllib.load(open("pyproject.toml", "rb"))["project"]["dependencies"]:
    print(requirement.replace(">=", "=="))')
python3 -m venv "$folder"
"$folder/bin/python" -m pip --quiet install "${oldest[@]}" pytest pytest-mpi pytest-xdist hypothesis
PYTHONPATH=$PWD "$folder/bin/python" -m pytest -q -n 2 -m "not mpi" --tb=short -p no:cacheprovider "$@"
