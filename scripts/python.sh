# shellcheck shell=bash
# Sourced after toolchain.sh: keeps the pinned Python packages in target/venv, and puts them on the PATH.

venv="${CARGO_TARGET_DIR:-$PWD/target}/venv"
requirements=tools/tests/clients/requirements.txt
if ! cmp -s "$requirements" "$venv/requirements.txt"; then
  command -v python3 >/dev/null || install_packages python3
  python3 -c 'import ensurepip' 2>/dev/null || install_packages python3-venv
  if ! python3 -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
    echo "The clients' tests need Python 3.11 or later as python3." >&2
    exit 1
  fi
  python3 -m venv --clear "$venv"
  "$venv/bin/pip" install --quiet --disable-pip-version-check --no-compile --requirement "$requirements"
  cp "$requirements" "$venv/requirements.txt"
fi
PATH="$venv/bin:$PATH"
