#!/bin/bash
# Submit generate, verify, release and train, each to start when the one before has succeeded:
#   jobs/chain.sh OUT RECIPE -n N [FLAGS OF factory-generate] [-- FLAGS OF factory train]
# The results are OUT/dataset, OUT/release and OUT/run. Prints the jobs' numbers.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
export FACTORY_SITE=${FACTORY_SITE:-$here/site.sh}
source "$FACTORY_SITE"

out=${1:?Usage: jobs/chain.sh OUT RECIPE -n N}
shift
generation=()
while (($#)) && [[ $1 != -- ]]; do generation+=("$1") && shift; done
shift || true
mkdir -p "$out"

after=()
submit() { # sbatch's flags, the step, and its arguments
  read -ra flags <<<"$1"
  job=$(sbatch --parsable --output="$out/$2-%j.log" "${after[@]}" "${flags[@]}" "$here/$2.sbatch" "${@:3}")
  after=("--dependency=afterok:${job%;*}" --kill-on-invalid-dep=yes)
  echo "$2 ${job%;*}"
}
submit "$FACTORY_GENERATE_FLAGS" generate "${generation[@]}" -o "$out/dataset"
submit "$FACTORY_RELEASE_FLAGS" verify "$out/dataset" --resimulate 8
submit "$FACTORY_RELEASE_FLAGS" release "$out/dataset" -o "$out/release" --name "$(basename "$out")" \
  ${FACTORY_LICENCE:+--licence "$FACTORY_LICENCE"}
submit "$FACTORY_TRAIN_FLAGS" train "$out/release" -o "$out/run" "$@"
