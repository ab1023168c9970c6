#!/usr/bin/env bash
# Build an image with buildah: containers/build.sh generation|training [FLAGS OF buildah build]
# Without BASE, the base is made with debootstrap, which needs root and no registry.
set -euo pipefail
cd "$(dirname "$0")/.."
target=${1:?Name the target: generation or training}
shift

if [[ -z ${BASE:-} ]]; then
  BASE=localhost/neuro-factory-base
  if ! buildah inspect --type image "$BASE" &>/dev/null; then
    root=$(mktemp -d)
    trap 'rm -rf --one-file-system "$root"' EXIT
    debootstrap --variant=minbase bookworm "$root" >/dev/null
    chmod 755 "$root"
    # The runtime supplies /dev, and some tools would copy a device's endless content.
    rm -rf "${root:?}"/dev/* "$root"/var/cache/apt/archives/*.deb
    container=$(buildah from scratch)
    buildah add --quiet "$container" "$root" /
    buildah commit --quiet --rm "$container" "$BASE"
  fi
fi

flags=(--build-arg "BASE=$BASE" --build-arg "CUDA=${CUDA:-0}")
if [[ -n ${PIP_CERT:-} ]]; then # a site's own certificate authority, for the build alone
  flags+=(--volume "$PIP_CERT:/run/pip.crt:ro" --build-arg PIP_CERT=/run/pip.crt)
fi
buildah build --runtime runc --network host --layers --file containers/Containerfile \
  --target "$target" --tag "localhost/neuro-factory:$target" "${flags[@]}" "$@" .
