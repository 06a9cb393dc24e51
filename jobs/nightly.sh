#!/bin/sh
# Fold the new days into the coreset, then fit the date's model. Any date can be run again.
# Each job takes those of the options that it has, as in: nightly.sh --on-change rebuild
set -eu
conf="$(dirname "$0")/../conf"

# A shell passes no signal on by itself, and the job must hear of it to write its report.
trap 'kill -s TERM $! && wait; exit 143' TERM
trap 'kill -s INT $! && wait; exit 1' INT

for job in nightly nightly-solve; do
    dcoreset run "$conf/$job.toml" "$@" &
    wait $!
done
