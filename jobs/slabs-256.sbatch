#!/usr/bin/env bash
# Chains at 256^3, each on 4 slabs (or $RANKS_PER_CHAIN). Requeues itself until the run is finished.
#
#   sbatch --ntasks=16 --mem-per-cpu=2G jobs/slabs-256.sbatch [CONFIG] [--set KEY=VALUE ...]
#
# To shorten the warm-up, start from a run on a coarser grid: --set sampler.tuning=coarse.h5
# Without a config it samples the paper's mock at 256^3, or at $CELLS^3. See docs/running.md.
#
# The header names no ranks and no memory: Slurm would hold those against --ntasks-per-node and --mem.

#SBATCH --job-name=ares-256
#SBATCH --time=12:00:00
#SBATCH --signal=USR1@300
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
  set -- "paper-${CELLS:=256}/mock.toml" "$@"
  [[ -e $1 ]] || ares-hpc mock "paper-$CELLS" --cells "$CELLS"
fi
slabs=${RANKS_PER_CHAIN:-$((ranks < 4 ? ranks : 4))}

# The ranks ignore the warning until the program catches it. All exit with 75 once saved, so none may be killed for
# that; --wait ends the others if one is lost.
threads=${SLURM_CPUS_PER_TASK:-1} status=0
srun --ntasks="$ranks" --cpus-per-task="$threads" --kill-on-bad-exit=0 --wait=60 \
  bash -c 'trap "" USR1; exec "$@"' - \
  ares-hpc run --set sampler.ranks_per_chain="$slabs" --set sampler.threads="$threads" "$@" || status=$?

if [[ $status == 75 && ${SLURM_RESTART_COUNT:-0} -lt ${MAX_REQUEUES:-50} ]]; then
  echo "Saved before the time limit: requeueing"
  scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
