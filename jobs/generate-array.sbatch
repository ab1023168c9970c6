#!/bin/bash
# Without MPI: the tasks share the folder, and each runs a worker on each of its cores.
#   sbatch --array 0-99 --cpus-per-task 32 jobs/generate-array.sbatch RECIPE -n N -o DIR
#SBATCH --job-name=generate --time=04:00:00 --nodes=1 --ntasks=1
#SBATCH --signal=USR1@120 --requeue --open-mode=append
set -euo pipefail
source "${FACTORY_SITE:-jobs/site.sh}"
use_image "$FACTORY_GENERATION_IMAGE"

run_or_requeue none factory-generate "$@" ${FACTORY_STAGE:+--stage "$FACTORY_STAGE"}
