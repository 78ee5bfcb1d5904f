# Sourced by tools/demo and tools/test: `prepare EXTRAS` installs the checkout into .venv and activates it.
prepare() {
    cd "$(dirname "$0")/.."
    [ -x .venv/bin/pip ] || "${PYTHON:-python3}" -m venv .venv
    . .venv/bin/activate
    # Only what gets imported is compiled, and that once.
    unset PYTHONDONTWRITEBYTECODE
    echo "Installing streamcal into .venv; this takes a minute or two the first time." >&2
    pip install --quiet --disable-pip-version-check --no-compile --editable ".[$1]"
}
