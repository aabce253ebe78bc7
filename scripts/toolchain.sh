# shellcheck shell=bash
# Sourced by the other scripts: installs a C compiler and Rust where they are missing.

as_root() { if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi; }

install_packages() {
  if command -v apt-get >/dev/null; then
    as_root apt-get update -qq && as_root apt-get install -qq -y "$@"
  elif command -v dnf >/dev/null; then
    as_root dnf install -q -y "$@"
  else
    echo "Install $* with this system's package manager, then run this again." >&2
    return 1
  fi
}

PATH="${CARGO_HOME:-$HOME/.cargo}/bin:$PATH"
command -v cc >/dev/null || install_packages gcc
[ -e /usr/include/stdio.h ] || ! command -v apt-get >/dev/null || install_packages libc6-dev
[ -d /usr/share/zoneinfo ] || install_packages tzdata
if ! command -v cargo >/dev/null; then
  command -v curl >/dev/null || install_packages curl ca-certificates
  curl --proto '=https' --tlsv1.2 -sSf https://sh.rustup.rs | sh -s -- -y --no-modify-path
fi
