#!/bin/sh
# Fold the new files into the coreset, then refit the model. Safe to rerun at any time.
set -eu
conf="$(dirname "$0")/../conf"

dcoreset run "$conf/nightly.toml" "$@"
dcoreset run "$conf/nightly-solve.toml" "$@"
