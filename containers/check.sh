#!/usr/bin/env bash
# Use a built image as a cluster would: read-only, as an unknown user, with no home and no network.
#   containers/check.sh generation|training
set -euo pipefail
target=${1:?Name the target: generation or training}
root=$(dirname "$0")/..
work=$(mktemp -d)
container=$(buildah from --pull-never "localhost/neuro-factory:$target")
trap 'buildah rm "$container" >/dev/null; rm -rf "$work"' EXIT
mkdir -m 1777 "$work/data" "$work/tmp"

# This user owns nothing in the image, so only the two volumes can be written. Their mount points
# exist already: buildah would make new ones as that user.
inside() {
  buildah run --runtime runc --network none --user 4321:4321 --env HOME=/nonexistent \
    --volume "$work/data:/srv" --volume "$work/tmp:/tmp" --workingdir /srv "$container" -- "$@"
}
inside factory doctor
inside mpiexec -n 2 factory-generate hh-4e -n 2000 -o dataset
inside factory verify dataset --resimulate 4
if [[ $target == training ]]; then
  cp "$root"/{tests/horovod_step.py,tools/check_gpu_kernels.py,train.py} "$work/data"
  inside mpiexec -n 2 python horovod_step.py dataset . train.py dataset -o run --epochs 3
  cmp "$work"/data/{0,1}.npy # the two ranks' weights: at the start, after a step, and after an epoch
  inside factory evaluate run
  if [[ ${CUDA:-0} == 1 ]]; then
    inside python -c 'import horovod.tensorflow as built; assert built.nccl_built() and built.cuda_built()'
    inside python check_gpu_kernels.py
  fi
fi
changed=$(find "$(buildah mount "$container")" -xdev -uid 4321)
[[ -z $changed ]] || { echo "Written inside the image: $changed" >&2 && exit 1; }
