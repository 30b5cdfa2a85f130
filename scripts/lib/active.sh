# Uses an environment that already has petsc4py, without writing to it.

# Sets $stack, $python and $additions if the first Python on the PATH has petsc4py.
find_active_environment() {
    local prefix
    python=$(type -P python || type -P python3) || return 1
    prefix=$("$python" -c '
import importlib.util, sys
assert importlib.util.find_spec("petsc4py")
if sys.version_info < (3, 11):
    print("old")
else:
    print(sys.prefix)' 2>/dev/null </dev/null) || return 1
    if [[ $prefix == old ]]; then
        say "not using the active environment: it has petsc4py, but its Python is older than 3.11"
        return 1
    fi
    # One of our own may be active, as it is inside scripts/run. That one is still kept up to date.
    if [[ -f $prefix/$MARKER && $prefix -ef $(stack_folder "$(<"$prefix/$MARKER")") ]]; then
        stack=$(<"$prefix/$MARKER")
    else
        stack=active
        additions=$root/.venv-active/$({ echo "$prefix"; "$python" --version; } | cksum | cut -d ' ' -f 1)
    fi
}

# Puts the checkout, and the packages added so far, after the caller's own paths.
export_additions() {
    local folder
    for folder in "$root" "$additions"/added-*/{,local/}lib*/python*/*-packages; do
        if [[ -d $folder && :${PYTHONPATH:-}: != *:"$folder":* ]]; then
            export PYTHONPATH=${PYTHONPATH:+$PYTHONPATH:}$folder
        fi
    done
    for folder in "$additions"/added-*/{,local/}bin; do
        if [[ -d $folder ]]; then export PATH=$PATH:$folder; fi
    done
}

missing_packages() { "$python" "$root/scripts/lib/packages.py" missing "$1" </dev/null; }

add_to_active_environment() {
    local missing requirements pip=(-m pip) staging=$additions/staging
    rm -rf "$staging"
    mkdir -p "$staging" "$additions/bin"
    printf '%s\n' '#!/bin/sh' 'exec "$PARQB_PYTHON" -P -m parqb "$@"' >"$staging/parqb"
    chmod +x "$staging/parqb"
    mv "$staging/parqb" "$additions/bin/parqb"

    export_additions
    missing=$(missing_packages "$1")
    if [[ -z $missing ]]; then return; fi
    read -r -d '' -a requirements <<<"$missing" || true
    say "the active environment has petsc4py. Putting what it lacks in $additions: ${requirements[*]}"
    if ! "$python" -c 'import pip' 2>/dev/null; then
        pip=("$("$python" "$root/scripts/lib/packages.py" spare-pip)") ||
            fail "the active environment has no pip. Install these in it: ${requirements[*]}"
    fi
    # With every installed version held, pip can only add; the move makes the additions appear all at once.
    "$python" "$root/scripts/lib/packages.py" installed >"$staging/held.txt"
    "$python" "${pip[@]}" install --quiet --disable-pip-version-check --no-warn-script-location --no-warn-conflicts \
        --constraint "$staging/held.txt" --prefix "$staging" "${requirements[@]}" ||
        fail "pip could not add to the active environment; its message is above. Install these in it: ${requirements[*]}"
    mv "$staging" "$additions/added-$(date +%s)-$$"
}

enter_active_environment() {
    local missing
    export_additions
    missing=$(missing_packages "$1")
    if [[ -n $missing || ! -x $additions/bin/parqb ]]; then
        exclusively add_to_active_environment "$1"
        export_additions
    fi
    export PARQB_PYTHON=$python PATH=$additions/bin:$PATH
}
