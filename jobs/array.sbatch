#!/usr/bin/env bash
# A job array with one chain in each task, which fills the gaps of a busy cluster. --ntasks gives each chain slabs.
# For NAME.toml the tasks write NAME-parts/part-N.h5, and jobs/merge.sbatch joins them.
#
#   array=$(sbatch --parsable --mem-per-cpu=2G jobs/array.sbatch CONFIG)
#   sbatch --dependency=afterok:$array jobs/merge.sbatch CONFIG
#
# Tasks cannot share a warm-up, but all can start from an earlier run's: --set sampler.tuning=pilot.h5
# Without a config both use the paper's mock at 128^3, or at $CELLS^3. See docs/running.md.
#
# The header names no ranks and no memory: Slurm would hold those against --ntasks-per-node and --mem.

#SBATCH --job-name=ares-array
#SBATCH --array=0-15
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --output=%x-%A_%a.log
#SBATCH --open-mode=append

set -euo pipefail
command -v ares-hpc >/dev/null || PATH=$PWD/.venv/bin:$PATH
# The MPICH wheel speaks PMI-2. For another MPI the site's default holds, unless you export SLURM_MPI_TYPE.
[[ ! -e $(dirname "$(command -v ares-hpc)")/hydra_pmi_proxy ]] || export SLURM_MPI_TYPE=${SLURM_MPI_TYPE:-pmi2}
ranks=${SLURM_NTASKS:-$((SLURM_JOB_NUM_NODES * ${SLURM_NTASKS_PER_NODE:-1}))}

# Tasks that start together all make the same files, and each puts them in place whole.
if [[ ${1:--} == -* ]]; then
  set -- "paper-${CELLS:=128}/mock.toml" "$@"
  [[ -e $1 ]] || ares-hpc mock "paper-$CELLS" --cells "$CELLS" --overwrite
fi
# The config expands the variable, so the path is never read as TOML.
config=$(realpath -s -- "$1")
export ARES_PART=${config%.toml}-parts/part-$SLURM_ARRAY_TASK_ID.h5

# The ranks ignore the warning until the program catches it. All exit with 75 once saved, so none may be killed for
# that; --wait ends the others if one is lost.
threads=${SLURM_CPUS_PER_TASK:-1} status=0
srun --ntasks="$ranks" --cpus-per-task="$threads" --kill-on-bad-exit=0 --wait=60 \
  bash -c 'trap "" USR1; exec "$@"' - \
  ares-hpc run --set 'output.archive="$ARES_PART"' --set sampler.first_chain="$SLURM_ARRAY_TASK_ID" \
  --set sampler.chains=1 --set sampler.ranks_per_chain="$ranks" --set sampler.threads="$threads" \
  "$@" || status=$?

if [[ $status == 75 && ${SLURM_RESTART_COUNT:-0} -lt ${MAX_REQUEUES:-50} ]]; then
  echo "Saved before the time limit: requeueing"
  scontrol requeue "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID"
fi
exit "$status"
