#!/usr/bin/env bash
# Install into .venv with the development tools, and run the tests. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."
scripts/setup.sh .venv -e '.[dev]'
PATH="$PWD/.venv/bin:$PATH"
exec pytest -q --numprocesses 2 --dist loadfile --no-loadscope-reorder "$@"
