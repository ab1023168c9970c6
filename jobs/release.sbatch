#!/bin/bash
#   sbatch jobs/release.sbatch DIR -o OUT [--licence L]
#SBATCH --job-name=release --time=04:00:00
set -euo pipefail
source "${FACTORY_SITE:-jobs/site.sh}"
use_image "$FACTORY_GENERATION_IMAGE"

on_every_task --mpi="$FACTORY_MPI" -- "${inside[@]}" factory release "$@"
