#!/bin/bash
# One run for each input:  sbatch --array=1-3 job-array.sbatch a.toml b.pwi c.cif
# Each writes to a folder beside its input. Submit it again to continue those that were stopped.
#SBATCH --job-name=pardft
#SBATCH --nodes=1
#SBATCH --ntasks=4
#SBATCH --time=2:00:00
#SBATCH --signal=USR1@120
set -euo pipefail

task=${SLURM_ARRAY_TASK_ID:?submit this with --array=1-N for N inputs}
if ((task < 1 || task > $#)); then
    echo "There is no input number $task." >&2
    exit 2
fi
input=${!task}
# Use pmi2 in place of pmix if pardft was installed with MPICH.
srun --mpi="${PARDFT_SRUN_MPI:-pmix}" pardft run "$input" --output "$input.pardft" --restart
