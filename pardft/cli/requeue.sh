#!/bin/bash
# A pardft run that may be longer than the queue allows: it checkpoints, requeues itself and goes on.
#SBATCH --job-name=@NAME@
#SBATCH --nodes=@NODES@
#SBATCH --ntasks=@RANKS@
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=@MEMORY@M
#SBATCH --time=@TIME@
#SBATCH --signal=USR1@@WARNING@
#SBATCH --requeue
#SBATCH --open-mode=append
set -uo pipefail

pardft=(@PARDFT@)
output=@OUTPUT@
arguments=(@ARGUMENTS@)

iteration() {
    "${pardft[@]}" info "$output" 2>/dev/null | sed -n 's/^ *iteration *//p'
}

before=$(iteration)
# srun passes SLURM's warning signal to every rank, which mpirun may not.
srun --mpi="${PARDFT_SRUN_MPI:-@PMI@}" "${pardft[@]}" run "${arguments[@]}" --output "$output" --restart
status=$?
[[ $status -eq 75 ]] || exit "$status"

if grep -q '"stopped_by": "the STOP file"' "$output/results.json"; then
    echo "Stopped by the STOP file, so not requeued."
    exit "$status"
fi
# One allocation without a finished iteration may be bad luck; three in a row will not get better.
if [[ $(iteration) == "${before:-0}" ]]; then
    echo "$SLURM_JOB_ID" >> "$output/idle-allocations"
else
    : > "$output/idle-allocations"
fi
if [[ $(grep -cx "$SLURM_JOB_ID" "$output/idle-allocations") -ge 3 ]]; then
    echo "Three allocations without progress, so not requeued. Ask for more time or more ranks." >&2
    exit 1
fi
scontrol requeue "$SLURM_JOB_ID"
