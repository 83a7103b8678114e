# Sourced by scripts/demo and scripts/test: makes .venv with the extra named in $1, unless it is current.
cd "$(dirname "${BASH_SOURCE[0]}")/.."
python="${PYTHON:-python3}"
stamp=".venv/installed-$1"
wanted="$(pwd) $(cat pyproject.toml constraints.txt | cksum)"
if [ "$(cat "$stamp" 2>/dev/null)" != "$wanted" ]; then
    "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11) and "torchslice needs Python 3.11 or later: set PYTHON to one.")'
    echo "Installing into .venv, which takes a few minutes the first time." >&2
    "$python" -m venv .venv
    .venv/bin/python -m pip install --quiet --constraint constraints.txt --editable ".[$1]"
    echo "$wanted" > "$stamp"
fi
