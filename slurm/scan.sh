#!/bin/bash
# The [scan] of an input as a job array. The elements share out its lines, in one folder, and requeue themselves until done.
#
#     sbatch --array=0-7 slurm/scan.sh INPUT.toml [options of `hpcnrg run`]
#
#SBATCH --job-name=hpcnrg-scan
#SBATCH --ntasks=8
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@600
#SBATCH --requeue
#SBATCH --open-mode=append

# Load your modules and activate your environment here, or before you submit.

if [ -z "$SLURM_ARRAY_TASK_ID" ] || [ "$SLURM_ARRAY_TASK_ID" -ge "$SLURM_ARRAY_TASK_COUNT" ]; then
    echo "Submit N elements as: sbatch --array=0-(N-1) scan.sh INPUT.toml" >&2
    exit 2
fi

set -- "$@" --part "$SLURM_ARRAY_TASK_ID/$SLURM_ARRAY_TASK_COUNT"
srun $(hpcnrg srun-options) hpcnrg run "$@"
hpcnrg requeue $? "$@"
