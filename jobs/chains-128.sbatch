#!/usr/bin/env bash
# Many chains, one on each rank: the layout for 128^3 and below. Requeues itself until the run is finished.
#
#   sbatch --ntasks=16 --mem-per-cpu=2G jobs/chains-128.sbatch [CONFIG] [--set KEY=VALUE ...]
#
# Without a config it samples the paper's mock at 128^3, or at $CELLS^3. See docs/running.md.
#
# The header names no ranks and no memory: Slurm would hold those against --ntasks-per-node and --mem.

#SBATCH --job-name=ares-chains
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --output=%x-%j.log
#SBATCH --open-mode=append

set -euo pipefail
command -v ares-hpc >/dev/null || PATH=$PWD/.venv/bin:$PATH
# The MPICH wheel speaks PMI-2. For another MPI the site's default holds, unless you export SLURM_MPI_TYPE.
[[ ! -e $(dirname "$(command -v ares-hpc)")/hydra_pmi_proxy ]] || export SLURM_MPI_TYPE=${SLURM_MPI_TYPE:-pmi2}
ranks=${SLURM_NTASKS:-$((SLURM_JOB_NUM_NODES * ${SLURM_NTASKS_PER_NODE:-1}))}
((ranks > 1)) || echo "This job has one rank. For more, submit it as in: sbatch --ntasks=16 --mem-per-cpu=2G"

if [[ ${1:--} == -* ]]; then
  set -- "paper-${CELLS:=128}/mock.toml" "$@"
  [[ -e $1 ]] || ares-hpc mock "paper-$CELLS" --cells "$CELLS"
fi

# The ranks ignore the warning until the program catches it. All exit with 75 once saved, so none may be killed for
# that; --wait ends the others if one is lost.
threads=${SLURM_CPUS_PER_TASK:-1} status=0
srun --ntasks="$ranks" --cpus-per-task="$threads" --kill-on-bad-exit=0 --wait=60 \
  bash -c 'trap "" USR1; exec "$@"' - \
  ares-hpc run --set sampler.threads="$threads" "$@" || status=$?

if [[ $status == 75 && ${SLURM_RESTART_COUNT:-0} -lt ${MAX_REQUEUES:-50} ]]; then
  echo "Saved before the time limit: requeueing"
  scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
