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
: "${FACTORY_HOST_MPI:=}"        # apptainer: the folders of the host's libmpi.so.12 and what it needs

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
  apptainer)
    if [[ -n $FACTORY_HOST_MPI ]]; then # Apptainer drops LD_LIBRARY_PATH itself
      flags+=(--bind "${FACTORY_HOST_MPI//:/,}")
      export APPTAINERENV_LD_LIBRARY_PATH=$FACTORY_HOST_MPI
    fi
    inside=(apptainer exec "${flags[@]}" "$1")
    ;;
  shifter) inside=(shifter "--image=$1" "${flags[@]}") ;;
  *) echo "FACTORY_RUNTIME is '$FACTORY_RUNTIME'. Choose bare, apptainer or shifter." >&2 && exit 1 ;;
  esac
}

# Run a command on every task, in the image that use_image chose. srun's own flags go before `--`.
# A task that fails ends the others, which would wait for it. None is ended for finishing late.
on_every_task() {
  local srun_flags=()
  while [[ $1 != -- ]]; do srun_flags+=("$1") && shift; done
  srun --kill-on-bad-exit=1 --wait=0 --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" \
    "${srun_flags[@]}" "${@:2}"
}

# Run a resumable command through srun with the given plug-in. If it stopped only because time ran
# out, put this job back in the queue. Its status of 75 would make srun kill the slower tasks and
# report that instead, so each task says it in a line.
run_or_requeue() {
  local stopped='This task has saved its work.' said
  # shellcheck disable=SC2016
  local task='trap : USR1 TERM; "$@" >&2; status=$?; [ $status = 75 ] || exit $status; echo "$0"'
  said=$(on_every_task --mpi="$1" -- sh -c "$task" "$stopped" "${inside[@]}" "${@:2}") || return
  [[ $said == *"$stopped"* ]] || return 0
  scontrol requeue "${SLURM_ARRAY_JOB_ID:-$SLURM_JOB_ID}${SLURM_ARRAY_TASK_ID:+_$SLURM_ARRAY_TASK_ID}"
  return 75
}
