#!/usr/bin/env bash
# Install the last commit from a wheel and from a git URL, each outside the checkout, and run the README's examples.
set -euo pipefail
root=$(cd "$(dirname "$0")/../.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

blocks() {
    awk -v fence="\`\`\`$1" '$0 == fence { inside = 1; next } /^```/ { inside = 0 } inside' "$root/README.md"
}

for kind in wheel git; do
    "${PYTHON:-python3}" -m venv "$kind"
    pip=("$kind/bin/python" -m pip --quiet --disable-pip-version-check)
    source="git+file://$root"
    if [[ $kind == wheel ]]; then
        "${pip[@]}" wheel --no-deps --wheel-dir wheels "$source"
        source=$(echo wheels/*.whl)
    fi
    "${pip[@]}" install "$source"
    mkdir "$kind/run"
    (
        cd "$kind/run"
        export PATH="$work/$kind/bin:$PATH"
        blocks sh | sh -e > /dev/null
        blocks python | python - > /dev/null
    )
    echo "$kind passed"
done
