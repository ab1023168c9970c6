# shellcheck shell=bash
# Your site's settings, which every script here reads. Edit them, or set them in the environment.

: "${FACTORY_RUNTIME:=bare}"       # bare, apptainer or shifter
: "${FACTORY_BIN:=$PWD/.venv/bin}" # bare: the Python environment's commands
: "${FACTORY_MPI:=pmi2}"           # srun's plug-in: pmi2 for MPICH, pmix for Open MPI
: "${FACTORY_STAGE:=}"             # a disk on each node to write shards to first, such as /tmp
# apptainer: the .sif files. shifter: the names that shifterimg pulled.
: "${FACTORY_GENERATION_IMAGE:=$PWD/generation.sif}"
: "${FACTORY_TRAINING_IMAGE:=$PWD/training.sif}"
: "${FACTORY_CONTAINER_FLAGS:=}" # such as --bind /scratch --nv, or --module=mpich,gpu

# For chain.sh: what each job asks of sbatch, such as --account, --partition and --gpus-per-node.
: "${FACTORY_GENERATE_FLAGS:=}"
: "${FACTORY_RELEASE_FLAGS:=}"
: "${FACTORY_TRAIN_FLAGS:=}"
: "${FACTORY_LICENCE:=}" # of the released data, such as CC-BY-4.0

# module load gcc python

# Sets `inside` to the words that run a command in the given image.
use_image() {
  read -ra flags <<<"$FACTORY_CONTAINER_FLAGS"
  case $FACTORY_RUNTIME in
  bare) inside=(env "PATH=$FACTORY_BIN:$PATH") ;;
  apptainer) inside=(apptainer exec "${flags[@]}" "$1") ;;
  shifter) inside=(shifter "--image=$1" "${flags[@]}") ;;
  *) echo "FACTORY_RUNTIME is '$FACTORY_RUNTIME'. Choose bare, apptainer or shifter." >&2 && exit 1 ;;
  esac
}

# Run a generation. If it stopped only because time ran out, put this job back in the queue.
generate_or_requeue() {
  local status=0
  "$@" ${FACTORY_STAGE:+--stage "$FACTORY_STAGE"} || status=$?
  if ((status == 75)); then
    scontrol requeue "${SLURM_ARRAY_JOB_ID:-$SLURM_JOB_ID}${SLURM_ARRAY_TASK_ID:+_$SLURM_ARRAY_TASK_ID}"
  fi
  return $status
}
