#!/usr/bin/env bash
# Generate the 3D cavity, reduce it with the Krylov solver, and compare. A second run resumes the first.
#   CELLS=16 RANKS=8 run_examples/cavity3d.sh [FOLDER]
set -euo pipefail
run=$(dirname -- "$(readlink -f -- "$0")")/../scripts/run
cells=${CELLS:-8} order=${ORDER:-10} ranks=${RANKS:-2}
folder=${1:-cavity3d-$cells}
system=$folder/cavity3d-$cells.h5

parqb() { "$run" mpiexec -n "$ranks" parqb "$@"; }

mkdir -p -- "$folder"
[[ -f $system ]] || parqb generate cavity3d --cells "$cells" --reynolds 100 --solver fieldsplit -o "$system"
parqb reduce "$system" -r "$order" --solver fieldsplit --dry-run

# Status 3 means that a model was written, but is not converged or not stable: still worth comparing.
status=0
parqb reduce "$system" -r "$order" --solver fieldsplit --tol 1e-3 -o "$folder/rom.h5" \
    --checkpoint "$folder/checkpoint-$cells-$order.h5" --report "$folder/run.json" || status=$?
[[ $status -eq 0 || $status -eq 3 ]] || exit "$status"

parqb compare "$system" "$folder/rom.h5" --input 'sin(2*t)' --t-end 5 --steps 50 --solver fieldsplit \
    --plot "$folder/compare.png"
echo "The model and the plots are in $folder"
exit "$status"
