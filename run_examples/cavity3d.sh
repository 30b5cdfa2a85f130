#!/usr/bin/env bash
# Generate the 3D cavity. Make the paper's model and a checked one with the Krylov solver, and estimate the
# error of each. A second run resumes the first.
#   CELLS=16 ERROR=1e-2 RANKS=8 run_examples/cavity3d.sh [FOLDER]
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

reference=$folder/reference-$cells.h5
parqb reduce "$system" --error "${ERROR:-1e-2}" --amplitude 4.5 --bandwidth 2 --solver fieldsplit \
    -o "$folder/checked.h5" --reference "$reference" --report "$folder/checked.json" \
    --plot "$folder/orders.png" || status=$?
[[ $status -eq 0 || $status -eq 3 ]] || exit "$status"

# The reference stands in for the full system, which is never simulated. Under this strong input the paper's
# model may blow up, which ends its comparison with status 1.
compare() {
    parqb compare "$system" "$folder/$1.h5" --input '2*t^2*exp(-t/2)*sin(2*pi*t/5)' --t-end 10 --estimate \
        --reference "$reference" --solver fieldsplit --plot "$folder/$2.png"
}
compare rom compare || echo "The paper's model could not be checked for this input" >&2
compare checked compare-checked
echo "The models and the plots are in $folder"
exit "$status"
