#!/usr/bin/env bash
# Sweeps chains, slabs and threads up to this job's cores, and advises chains x ranks x threads for each grid size.
# The advice ends the log. The figures and plots go to scaling-JOB/. Submit it from the checkout, and see docs/running.md.
#
#   sbatch --ntasks=64 --mem-per-cpu=2G jobs/scaling.sbatch [--cells 64 128 256 512] [--draws N] [--core-memory GB]
#
# The header names no ranks and no memory: Slurm would hold those against --ntasks-per-node and --mem.

#SBATCH --job-name=ares-scaling
#SBATCH --exclusive
#SBATCH --time=01:00:00
#SBATCH --output=%x-%j.log
#SBATCH --open-mode=append

set -euo pipefail
command -v ares-hpc >/dev/null || PATH=$PWD/.venv/bin:$PATH
bin=$(dirname "$(command -v ares-hpc)")
# The MPICH wheel speaks PMI-2. For another MPI the site's default holds, unless you export SLURM_MPI_TYPE.
[[ ! -e $bin/hydra_pmi_proxy ]] || export SLURM_MPI_TYPE=${SLURM_MPI_TYPE:-pmi2}

# The benchmarks are not installed with the package, but lie beside it in a checkout.
checkout=$("$bin/python" -c 'import ares_hpc, pathlib; print(pathlib.Path(ares_hpc.__file__).parents[1])')
[[ ! -d $checkout/bench ]] || export PYTHONPATH=$checkout${PYTHONPATH:+:$PYTHONPATH}

ARES_BENCH_RESULTS=scaling-$SLURM_JOB_ID exec "$bin/python" -m bench.scaling ${SLURM_NTASKS:+--cores "$SLURM_NTASKS"} "$@"
