#!/usr/bin/env bash
# One chain on each rank, and the ranks of a node take its GPUs in turn. Requeues itself until the run is finished.
#
#   sbatch --nodes=1 --ntasks-per-node=4 --gpus-per-node=4 --mem=64G jobs/gpu.sbatch [CONFIG] [--set KEY=VALUE ...]
#
# Without a config it samples the paper's mock at 256^3, or at $CELLS^3. See docs/gpu.md.
#
# The header names no ranks, GPUs or memory: Slurm would hold those against the ones that you ask for.

#SBATCH --job-name=ares-gpu
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --output=%x-%j.log
#SBATCH --open-mode=append

set -euo pipefail
command -v ares-hpc >/dev/null || PATH=$PWD/.venv/bin:$PATH
# The MPICH wheel speaks PMI-2. For another MPI the site's default holds, unless you export SLURM_MPI_TYPE.
[[ ! -e $(dirname "$(command -v ares-hpc)")/hydra_pmi_proxy ]] || export SLURM_MPI_TYPE=${SLURM_MPI_TYPE:-pmi2}
ranks=${SLURM_NTASKS:-$((SLURM_JOB_NUM_NODES * ${SLURM_NTASKS_PER_NODE:-1}))}

if [[ ${1:--} == -* ]]; then
  set -- "paper-${CELLS:=256}/mock.toml" "$@"
  [[ -e $1 ]] || ares-hpc mock "paper-$CELLS" --cells "$CELLS"
fi

# The ranks ignore the warning until the program catches it. All exit with 75 once saved, so none may be killed for
# that; --wait ends the others if one is lost.
status=0
srun --ntasks="$ranks" --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" --kill-on-bad-exit=0 --wait=60 \
  bash -c 'trap "" USR1; exec "$@"' - \
  ares-hpc run --set sampler.backend=cuda "$@" || status=$?

if [[ $status == 75 && ${SLURM_RESTART_COUNT:-0} -lt ${MAX_REQUEUES:-50} ]]; then
  echo "Saved before the time limit: requeueing"
  scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
