#!/usr/bin/env bash
# Reduce a system in as many Slurm jobs as it takes. Later jobs get their resources from the lines below.
#   sbatch slurm.sbatch SYSTEM FOLDER -r 20 [more flags of parqb reduce]
#SBATCH --job-name=parqb
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@600
set -euo pipefail

# Load the site's PETSc, and an environment with parqb, petsc4py, slepc4py and mpi4py built on it:
#   module load petsc slepc python
#   source ~/parqb-env/bin/activate

max_time=13800 # Seconds: ten minutes less than --time.
most_jobs=10
system=${1:?name the system file} folder=${2:?name a folder for the results}
mkdir -p -- "$folder"
rm -f -- "$folder/run.json" # An earlier job's report must not decide for this one.

status=0
srun --kill-on-bad-exit=0 --wait=120 parqb reduce "$system" -o "$folder/rom.h5" --report "$folder/run.json" \
    --checkpoint "$folder/checkpoint.h5" --max-time "$max_time" "${@:3}" || status=$?

# Status 3 also means the iteration limit or an unstable model, which another job would not cure.
if [[ $status -eq 3 ]] && grep -Eqs '"stopped_by": *"(the time limit|SIGUSR1|SIGTERM)"' "$folder/run.json"; then
    export PARQB_JOB=$((${PARQB_JOB:-1} + 1))
    if [[ $PARQB_JOB -le $most_jobs ]]; then
        exec sbatch --export=ALL --dependency="afterany:$SLURM_JOB_ID" "$0" "$@"
    fi
    echo "Not converged after $most_jobs jobs. Submit again to go on." >&2
fi
exit "$status"
