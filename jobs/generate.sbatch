#!/bin/bash
# One MPI rank on each core, requeued at the time limit until the dataset is whole:
#   sbatch --nodes 4 --ntasks-per-node 128 jobs/generate.sbatch RECIPE -n N -o DIR
#SBATCH --job-name=generate --time=04:00:00
#SBATCH --signal=USR1@120 --requeue --open-mode=append
set -euo pipefail
source "${FACTORY_SITE:-jobs/site.sh}"
use_image "$FACTORY_GENERATION_IMAGE"

run_or_requeue "$FACTORY_MPI" factory-generate "$@" ${FACTORY_STAGE:+--stage "$FACTORY_STAGE"}
