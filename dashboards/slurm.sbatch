#!/bin/bash
#SBATCH --job-name=hbpc
#SBATCH --nodes=1
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=36
#SBATCH --hint=nomultithread
#SBATCH --time=01:00:00

# One solve on one node, with a worker on each core of the job. The arguments are those of `hbpc run`:
#
#   sbatch dashboards/slurm.sbatch model.py --k-max 71 --steps 5000 --output run.npz
#
# Without arguments the cluster stays up until the job ends. Submit with the package's environment active.

set -euo pipefail

solve=()
if (($#)); then
    solve=(-- python -m hbpc_dask run --scheduler '{scheduler}' "$@")
fi

# Other jobs may share the node, so take free ports. With exec, scancel's signal reaches the one that cleans up.
exec python -m hbpc_dask node --workers "${SLURM_CPUS_PER_TASK:?is not set: submit this with sbatch}" \
    --port 0 --dashboard 0 ${solve[@]+"${solve[@]}"}
