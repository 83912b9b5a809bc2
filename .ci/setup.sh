# A scratch environment and cold caches, for the scripts beside this file.
set -euo pipefail
cd "$(dirname "$0")/.."
checkout=$PWD
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
export VENV=$scratch/venv ZOSGA_CACHE_DIR=$scratch/cache
bin=$VENV/bin
unset PYTHONDONTWRITEBYTECODE # or each process that a test starts would compile the package again
export PIP_COMPILE=false      # most of the dependencies' modules are never imported

debian() {
  if [ "$(id -u)" = 0 ] && command -v apt-get >/dev/null; then
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@" >/dev/null
  fi
}

# Or each process that a test starts would spend seconds on collecting garbage while it imports torch.
spare_the_collector() {
  packages=$("$bin/python" -c 'import site; print(site.getsitepackages()[0])')
  echo "import gc; gc.set_threshold(20_000)" >"$packages/gc.pth"
}
