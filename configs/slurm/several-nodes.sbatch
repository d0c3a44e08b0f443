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
#SBATCH --requeue
set -euo pipefail
umask 077

scheduler="$PWD/scheduler-$SLURM_JOB_ID.json"
# A requeued job keeps its number, and must not find the address of its last scheduler.
rm -f "$scheduler"

# The workers stop first, or they would report a lost scheduler. Some may have ended: the exit code stays the fit's.
stop_dask() {
  for job in $(jobs -p | tac); do
    kill "$job" 2>/dev/null || true
    wait "$job" || true
  done
  rm -f "$scheduler" || true
}
trap stop_dask EXIT

dask scheduler --scheduler-file "$scheduler" --port 0 --no-dashboard ${DASK_FLAGS:-} &
until [ -s "$scheduler" ]; do kill -0 $! && sleep 1 || exit; done

# One process on each node, so that its threads share one copy of the index. polyads bounds its own memory.
srun --cpus-per-task="$SLURM_CPUS_PER_TASK" dask worker --scheduler-file "$scheduler" \
  --nworkers 1 --nthreads "$SLURM_CPUS_PER_TASK" --memory-limit 0 --no-dashboard ${DASK_FLAGS:-} &

polyads fit "$@" --scheduler "$scheduler" --workdir "${WORKDIR:-polyads-work}" --out result.json
