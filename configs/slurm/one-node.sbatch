#!/bin/bash
# A large fit on one node. After a time limit, submit it again: it resumes from the work folder.
#
#   sbatch configs/slurm/one-node.sbatch claims.parquet --config configs/claims.toml --max-polyads 1e9 --weighting balanced
#
#SBATCH --job-name=polyads
#SBATCH --nodes=1
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=16
#SBATCH --mem=32G
#SBATCH --time=04:00:00
#SBATCH --requeue
set -euo pipefail

# The threads and the memory limit follow Slurm's grant.
exec polyads fit "$@" --workdir "${WORKDIR:-polyads-work}" --out result.json
