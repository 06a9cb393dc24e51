#!/usr/bin/env bash
# base_image.sh TAG PYTHON: make a base for conf/Dockerfile without an image registry. Needs root.
# It has Debian, Java, Python and a folder of wheels, so that building on it needs no network.
set -euo pipefail
tag=$1 python=$2
cd "$(dirname "$0")/../.."
root=$(mktemp -d)
trap 'rm -rf --one-file-system "$root"' EXIT
chmod 755 "$root"

debootstrap --variant=minbase --include=openjdk-17-jre-headless,procps,python3-venv bookworm "$root"
rm "$root"/var/cache/apt/archives/*.deb
chroot "$root" /usr/bin/python3 -m venv /opt/venv

# PYTHON must be 3.11, as Debian's is. Taking its versions spares pip a long search.
"$python" -m pip freeze --exclude-editable >"$root/tmp/versions.txt"
"$python" -m pip wheel --quiet --wheel-dir "$root/wheels" --constraint "$root/tmp/versions.txt" \
  ".[dask,spark,s3]" "moto[server]" hatchling venv-pack
rm "$root"/wheels/dcoreset-*.whl
printf '[global]\nno-index = true\nfind-links = /wheels\n' >"$root/etc/pip.conf"

tar -C "$root" -c . | docker import --change 'ENV PATH=/opt/venv/bin:/usr/sbin:/usr/bin' - "$tag"
