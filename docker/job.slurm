#!/bin/bash
# From the folder that holds the config:  sbatch job.slurm heat.yaml
#SBATCH --job-name=paradin
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=16
#SBATCH --cpus-per-task=1
#SBATCH --time=01:00:00
#SBATCH --signal=USR1@300
# Five minutes before the limit, USR1 makes a run whose config has `checkpoint:` save and stop; submit it again.
# Any other run goes on.
set -euo pipefail

# Open MPI joins the ranks through PMIx (see `srun --mpi=list`). If one is killed, as for its memory, all must end.
launch=(srun --mpi=pmix --kill-on-bad-exit=1)
# With paradin.sif in this folder, Slurm starts one container a rank; without it, the paradin on your PATH.
if [ -e paradin.sif ]; then launch+=(apptainer exec paradin.sif); fi

"${launch[@]}" paradin doctor # fails if the ranks do not form one job
"${launch[@]}" paradin run "$@" --json "result-$SLURM_JOB_ID.json"
