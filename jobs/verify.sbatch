#!/bin/bash
#   sbatch jobs/verify.sbatch DIR [--resimulate K]
#SBATCH --job-name=verify --time=04:00:00
set -euo pipefail
source "${FACTORY_SITE:-jobs/site.sh}"
use_image "$FACTORY_GENERATION_IMAGE"

on_every_task --mpi="$FACTORY_MPI" -- "${inside[@]}" factory verify "$@"
