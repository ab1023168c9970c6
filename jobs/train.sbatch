#!/bin/bash
# One Horovod rank for each task, requeued at the time limit to resume from its checkpoint:
#   sbatch --ntasks-per-node 4 --gpus-per-node 4 jobs/train.sbatch DIR -o RUN
#SBATCH --job-name=train --time=04:00:00
#SBATCH --signal=B:USR1@60 --requeue --open-mode=append
set -euo pipefail
source "${FACTORY_SITE:-jobs/site.sh}"
use_image "$FACTORY_TRAINING_IMAGE"

if ((SLURM_JOB_NUM_NODES > 1)); then # needs a Horovod built with MPI, as the training image's is
  launch=(on_every_task --mpi="$FACTORY_MPI" -- "${inside[@]}")
elif ((${SLURM_NTASKS:-1} > 1)); then
  launch=("${inside[@]}" horovodrun --gloo -np "$SLURM_NTASKS")
else
  launch=("${inside[@]}")
fi
set -- "${@/#--network/--architecture}" # horovodrun would take it for one of its own flags
trap 'scontrol requeue "$SLURM_JOB_ID"' USR1
"${launch[@]}" factory train "$@" & # the shell acts on a signal only while it waits
wait $!
