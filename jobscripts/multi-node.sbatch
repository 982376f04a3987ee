#!/bin/bash
# One run on several nodes:  sbatch multi-node.sbatch INPUT [options of pardft]
# The output folder must be on a file system that all nodes see.
#SBATCH --job-name=pardft
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=32
#SBATCH --exclusive
#SBATCH --time=12:00:00
#SBATCH --signal=USR1@300
set -euo pipefail

# Neighbouring ranks share a slab and talk most, so they are kept on one node.
# Use pmi2 in place of pmix if pardft was installed with MPICH.
srun --mpi="${PARDFT_SRUN_MPI:-pmix}" --distribution=block:block pardft run "$@" --restart
