#!/bin/bash
# A parameter sweep as a job array. Element i runs value i, in results/INPUT/KEY=VALUE, and requeues itself until done.
#
#     sbatch --array=0-2 slurm/sweep.sh INPUT.toml model.U 0.1 0.2 0.3
#
#SBATCH --job-name=hpcnrg-sweep
#SBATCH --ntasks=16
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@600
#SBATCH --requeue
#SBATCH --open-mode=append

# Load your modules and activate your environment here, or before you submit.

input=$1 key=$2 values=("${@:3}")
if [ -z "$SLURM_ARRAY_TASK_ID" ] || [ "$SLURM_ARRAY_TASK_ID" -ge "${#values[@]}" ]; then
    echo "Submit N values as: sbatch --array=0-(N-1) sweep.sh INPUT.toml table.key VALUE..." >&2
    exit 2
fi
setting=$key=${values[SLURM_ARRAY_TASK_ID]}

# pmi2 is for MPICH. Open MPI needs SLURM_MPI_TYPE=pmix.
srun --mpi="${SLURM_MPI_TYPE:-pmi2}" --kill-on-bad-exit=0 --wait=60 \
    hpcnrg run "$input" --set "$setting" --out "results/$(basename "$input" .toml)/$setting"
code=$?
if [ "$code" -eq 75 ] && [ "${SLURM_RESTART_COUNT:-0}" -lt "${HPCNRG_MAX_RESTARTS:-50}" ]; then
    # For one of the elements, SLURM_JOB_ID would name the whole array.
    scontrol requeue "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID"
fi
exit "$code"
