#!/usr/bin/env bash
# Joins the archives that jobs/array.sbatch wrote for NAME.toml into NAME-merged.h5, and prints its summary.
#
#   sbatch --dependency=afterok:ARRAY_JOB --mem=4G jobs/merge.sbatch [CONFIG [--overwrite]]
#
# The header names no ranks and no memory: Slurm would hold those against --ntasks-per-node and --mem.

#SBATCH --job-name=ares-merge
#SBATCH --time=01:00:00
#SBATCH --output=%x-%j.log
#SBATCH --open-mode=append

set -euo pipefail
command -v ares-hpc >/dev/null || PATH=$PWD/.venv/bin:$PATH

config=$(realpath -s -- "${1:-paper-${CELLS:-128}/mock.toml}")
name=${config%.toml}
ares-hpc merge "$name"-parts/part-*.h5 -o "$name-merged.h5" "${@:2}"
ares-hpc summary "$name-merged.h5"
