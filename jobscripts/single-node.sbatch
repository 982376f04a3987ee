#!/bin/bash
# One run on one node:  sbatch single-node.sbatch INPUT [options of pardft]
# Submit it again to continue a run that the time limit stopped.
#SBATCH --job-name=pardft
#SBATCH --nodes=1
#SBATCH --ntasks=16
#SBATCH --time=4:00:00
#SBATCH --signal=USR1@120
set -euo pipefail

# Use pmi2 in place of pmix if pardft was installed with MPICH.
srun --mpi="${PARDFT_SRUN_MPI:-pmix}" pardft run "$@" --restart
