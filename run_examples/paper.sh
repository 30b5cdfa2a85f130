#!/usr/bin/env bash
# The experiment of Benner and Goyal: the cavity at order 140, with the paper's two result figures,
# response.png and fields.png.
#   [ORDER=140] [RANKS=N] [FORMAT=png|pdf|svg] run_examples/paper.sh [FOLDER]
set -euo pipefail
folder=${1:-results/paper}

ERROR="" ORDER=${ORDER:-140} exec "$(dirname -- "$(readlink -f -- "$0")")/cavity.sh" "$folder" \
    --steps 400 --figures "$folder" --figure-format "${FORMAT:-png}" --field-time 3.75
