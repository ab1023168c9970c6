#!/bin/bash
#   sbatch jobs/release.sbatch DIR -o OUT [--licence L]
#SBATCH --job-name=release --time=04:00:00 --nodes=1 --ntasks=1
set -euo pipefail
source "${FACTORY_SITE:-jobs/site.sh}"
use_image "$FACTORY_GENERATION_IMAGE"

"${inside[@]}" factory release "$@"
