#!/usr/bin/env bash
# install.sh PYTHON: install the oldest stack, then dcoreset, and fail if that replaced anything.
set -euo pipefail
python=$1
cd "$(dirname "$0")/../.."

"$python" -m pip install --quiet --requirement tests/oldest/stack.txt
before=$("$python" -m pip freeze --exclude-editable)
"$python" -m pip install --quiet --editable ".[spark]"
diff <(echo "$before") <("$python" -m pip freeze --exclude-editable)
echo 'pip install ".[spark]" changed no package of the oldest stack'
