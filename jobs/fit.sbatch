#!/bin/bash
# One fit on all the ranks, or with --each a cell on each. Requeued at the time limit, to resume:
#   sbatch --ntasks 64 jobs/fit.sbatch --each CELL... -o FITS
#SBATCH --job-name=fit --time=04:00:00
#SBATCH --signal=USR1@120 --requeue --open-mode=append
set -euo pipefail
source "${FACTORY_SITE:-jobs/site.sh}"
use_image "$FACTORY_GENERATION_IMAGE"

run_or_requeue "$FACTORY_MPI" factory fit "$@"
