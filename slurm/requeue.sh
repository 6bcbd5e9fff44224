#!/bin/bash
# A job that requeues itself until its calculation is done (docs/cluster.md).
#
#     sbatch slurm/requeue.sh INPUT.toml [options of `hpcnrg run`]
#
#SBATCH --job-name=hpcnrg
#SBATCH --ntasks=64
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@600
#SBATCH --requeue
#SBATCH --open-mode=append

# Load your modules and activate your environment here, or before you submit.

# pmi2 is for MPICH. Open MPI needs SLURM_MPI_TYPE=pmix.
srun --mpi="${SLURM_MPI_TYPE:-pmi2}" --kill-on-bad-exit=0 --wait=60 hpcnrg run "$@"
code=$?
if [ "$code" -eq 75 ] && [ "${SLURM_RESTART_COUNT:-0}" -lt "${HPCNRG_MAX_RESTARTS:-50}" ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$code"
