#!/bin/bash
# A large fit on several nodes, through Dask. It needs the extra `cluster`, and a working directory that all nodes share.
#
#   sbatch configs/slurm/several-nodes.sbatch claims.parquet --config configs/claims.toml --max-polyads 2e10 --weighting balanced
#
# DASK_FLAGS goes to the scheduler and the workers, as in DASK_FLAGS="--interface ib0".
#
#SBATCH --job-name=polyads
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=32
#SBATCH --mem=64G
#SBATCH --time=04:00:00
set -euo pipefail
umask 077

scheduler="$PWD/scheduler-$SLURM_JOB_ID.json"
# The workers stop first, or they would report a lost scheduler.
trap 'for job in $(jobs -p | tac); do kill "$job"; wait "$job" || true; done; rm -f "$scheduler"' EXIT

dask scheduler --scheduler-file "$scheduler" --port 0 --no-dashboard ${DASK_FLAGS:-} &
until [ -s "$scheduler" ]; do kill -0 $! && sleep 1 || exit; done

# One process on each node, so that its threads share one copy of the index. polyads bounds its own memory.
srun --cpus-per-task="$SLURM_CPUS_PER_TASK" dask worker --scheduler-file "$scheduler" \
  --nworkers 1 --nthreads "$SLURM_CPUS_PER_TASK" --memory-limit 0 --no-dashboard ${DASK_FLAGS:-} &

polyads fit "$@" --scheduler "$scheduler" --workdir "${WORKDIR:-polyads-work}" --out result.json
