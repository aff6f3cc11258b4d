#!/usr/bin/env bash
# Run the tests on Python 3.11, on Python 3.13 with Colab's versions, and on the newest releases.
# Usage: scripts/project/matrix.sh [oldest] [colab] [newest]. PYTHON_311, PYTHON_313 and PYTHON_NEWEST name the interpreters.
set -euo pipefail
cd "$(dirname "$0")/../.."

COLAB=(jax==0.11.1 jaxlib==0.11.1 numpy==2.1.3 scipy==1.16.3 pandas==2.2.3 optax==0.2.8 matplotlib==3.10.0
       typer==0.27.3 rich==13.9.4 pooch==1.9.0 pyarrow==23.0.1)

find_python() {
    for candidate in "python$1" "${PYENV_ROOT:-$HOME/.pyenv}/versions/$1".*/bin/python; do
        "$candidate" -c "" 2>/dev/null && echo "$candidate" && return
    done
    echo "Python $1 was not found. Name it in PYTHON_${1/./}." >&2
    return 1
}

for name in ${*:-oldest colab newest}; do
    case $name in
        oldest) python=${PYTHON_311:-$(find_python 3.11)} ;;
        colab) python=${PYTHON_313:-$(find_python 3.13)} ;;
        newest) python=${PYTHON_NEWEST:-${PYTHON_313:-$(find_python 3.13)}} ;;
        *) echo "Unknown environment $name. Choose from: oldest, colab, newest." >&2; exit 2 ;;
    esac
    venv=.venv-$name
    pip=("$venv/bin/python" -m pip --disable-pip-version-check)
    "$python" -m venv --clear "$venv"
    if [[ $name == colab ]]; then
        "${pip[@]}" install --quiet "${COLAB[@]}"
        "${pip[@]}" freeze | sort > "$venv/before.txt"
        "${pip[@]}" install --quiet -e .
        changed=$("${pip[@]}" freeze | sort | comm -23 "$venv/before.txt" -)
        [[ -z $changed ]] || { echo "Installing replaced Colab's $changed" >&2; exit 1; }
    fi
    make test test-slow VENV="$venv"
    echo "$name passed: $("$venv/bin/python" -V), $("${pip[@]}" freeze | grep -E '^(jax|numpy|pandas)==' | xargs)"
done
