#!/usr/bin/env bash
# Reduce the unstable cylinder wake of Behr, Benner and Heiland, and show the model's rightmost poles.
#   [REYNOLDS=100] [ORDER=30] [RANKS=2] run_examples/cylinder.sh FILE [FOLDER [flags for parqb reduce]]
set -euo pipefail
run=$(dirname -- "$(readlink -f -- "$0")")/../scripts/run
if [[ ! -f ${1:-} ]]; then
    echo "Give the path of cylinderwake__mats_NV5812_Re1.mat, from github.com/highlando/nse_quadform_mats:" >&2
    echo "  $0 FILE [FOLDER]" >&2
    exit 2
fi
folder=${2:-results/cylinder}
mkdir -p -- "$folder"

# Status 3 means that a model was written, but is not converged: its poles are still worth a look.
status=0
"$run" mpiexec -n "${RANKS:-2}" parqb reduce "$1" --reynolds "${REYNOLDS:-100}" -r "${ORDER:-30}" \
    --discount auto -o "$folder/rom.h5" --report "$folder/run.json" "${@:3}" || status=$?
[[ $status -eq 0 || $status -eq 3 ]] || exit "$status"

"$run" parqb info "$folder/rom.h5" --eigenvalues 4
echo "The model is in $folder"
exit "$status"
