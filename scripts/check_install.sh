#!/usr/bin/env bash
# Install into a clean environment and run the demo outside the checkout. The arguments go to pip:
#   bash scripts/check_install.sh dist/*.whl
#   bash scripts/check_install.sh "git+file://$PWD"
set -euo pipefail

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
"${PYTHON:-python3}" -m venv "$scratch/venv"
"$scratch/venv/bin/python" -m pip install --quiet "$@"
cd "$scratch"

venv/bin/python - <<'PYTHON'
from importlib.util import find_spec

heavy = [name for name in ("torch", "pyscf", "tblite", "dask") if find_spec(name)]
assert not heavy, f"The core install pulled in {heavy}"
PYTHON
venv/bin/ase-aff demo --quiet
venv/bin/ase-aff info aspirin.aff
test -s aspirin_demo.png
echo "The installed copy works."
