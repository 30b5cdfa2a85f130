#!/usr/bin/env bash
# A strong-scaling study of the 2D cavity. Words after the folder go to parqb scaling.
#   RANKS=1,2,4,8 run_examples/scaling.sh [FOLDER [--launcher 'srun -n {ranks}']]
set -euo pipefail
run=$(dirname -- "$(readlink -f -- "$0")")/../scripts/run
folder=${1:-scaling}

mkdir -p -- "$folder"
"$run" parqb generate cavity2d --cells "${CELLS:-32}" --reynolds 100 -o "$folder/cavity.h5"
"$run" parqb scaling "$folder/cavity.h5" -r "${ORDER:-40}" --ranks "${RANKS:-1,2}" -o "$folder" "${@:2}"
