# Builds the virtual environments of the stacks bundled, real and debian.

# The marker says that a folder is ours to rebuild. The stamp is written last, and says what it was built for.
MARKER=.parqb-stack
STAMP=.parqb-stamp
DEBIAN_PYTHON=/usr/bin/python3
DEBIAN_ADVICE="sudo apt-get install python3-venv python3-petsc4py-complex python3-mpi4py openmpi-bin"

stack_folder() {
    if [[ $1 == bundled ]]; then echo "$root/.venv"; else echo "$root/.venv-$1"; fi
}

# The first line is the checkout's place, because a virtual environment does not survive a move.
fingerprint() {
    echo "$root"
    cat "$root/pyproject.toml" "$root/constraints.txt" | cksum
    if [[ $1 == debian ]]; then debian_paths || true; fi
}

is_current() {
    local folder
    folder=$(stack_folder "$1")
    [[ -x $folder/bin/python && -f $folder/$STAMP && $(<"$folder/$STAMP") == "$(fingerprint "$1")" ]]
}

# The folders of Debian's petsc4py, and of any slepc4py, which are off Python's path. Complex scalars come first.
debian_paths() {
    local scalars petsc slepc
    for scalars in complex real; do
        for petsc in /usr/lib/petscdir/petsc*/*-"$scalars"/lib/python3/dist-packages; do
            slepc=${petsc//petsc/slepc}
            if [[ -d $petsc/petsc4py ]]; then
                printf '%s\n' "$petsc"
                [[ ! -d $slepc/slepc4py ]] || printf '%s\n' "$slepc"
                return
            fi
        done
    done
    return 1
}

debian_stack_exists() {
    debian_paths >/dev/null && command -v mpiexec >/dev/null &&
        "$DEBIAN_PYTHON" -I -c 'import ensurepip, mpi4py, numpy, sys; assert sys.version_info >= (3, 11)' 2>/dev/null
}

# Debian's petsc4py is compiled against the system's NumPy, so that stays, and pip picks what fits it.
debian_constraints() {
    "$DEBIAN_PYTHON" -I -c 'import numpy; print("numpy==" + numpy.__version__)'
    grep -Ev '^(numpy|scipy|h5py|matplotlib|mpi4py)==' "$root/constraints.txt"
}

create_environment() {
    local stack=$1 folder=$2 base options=()
    if [[ $stack == debian ]]; then
        debian_stack_exists || fail "the debian stack needs a system Python >= 3.11 and these packages: $DEBIAN_ADVICE"
        base=$DEBIAN_PYTHON
        options=(--system-site-packages)
    else
        wheels_fit_this_machine || fail "the $stack stack exists only for Linux x86-64. Unset PARQB_STACK"
        base=$(find_installed_python || find_uv_python) || fail "the $stack stack needs a newer Python: $PYTHON_ADVICE"
    fi
    if [[ -e $folder && ! -e $folder/$MARKER ]]; then
        say "$folder was not made by scripts/setup; keeping it as $folder-kept-$$"
        mv "$folder" "$folder-kept-$$"
    fi
    mkdir -p "$folder"
    echo "$stack" >"$folder/$MARKER"
    rm -f "$folder/$STAMP"
    find "$folder/" -mindepth 1 -maxdepth 1 ! -name "$MARKER" -exec rm -rf {} +
    "$base" -m venv "${options[@]}" "$folder"
}

build_stack() {
    local stack=$1 folder extras constraints=$root/constraints.txt stamp site_packages
    # Another call may have done the work while this one waited for the lock.
    if is_current "$stack"; then return; fi
    folder=$(stack_folder "$stack")
    stamp=$(fingerprint "$stack")
    # Packages on the caller's path would pass for installed ones.
    unset PYTHONPATH PYTHONHOME
    say "setting up the $stack stack in $folder"
    if [[ ! -x $folder/bin/python || ! -f $folder/$STAMP || $(head -n 1 "$folder/$STAMP") != "$root" ]]; then
        create_environment "$stack" "$folder"
    fi
    rm -f "$folder/$STAMP"
    case $stack in
        bundled) extras=bundled,dev ;;
        real) extras=bundled-real,test ;;
        debian)
            extras=test
            constraints=$folder/constraints.txt
            debian_constraints >"$constraints"
            site_packages=$("$folder/bin/python" -I -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
            debian_paths >"$site_packages/debian-petsc.pth"
            ;;
    esac
    cd "$root"
    "$folder/bin/python" -I -m pip install --quiet --disable-pip-version-check \
        --constraint "$constraints" --editable ".[$extras]" ||
        fail "pip could not install the $stack stack; its message is above. Check the network and run this again, or choose another stack with PARQB_STACK=bundled, real or debian"
    "$folder/bin/python" -I -c 'import h5py, mpi4py, parqb, petsc4py, scipy' ||
        fail "the $stack stack was installed but does not import; Python's message is above"
    echo "$stamp" >"$folder/$STAMP"
}

# What parqb/launcher.py does at import, and says why. Here it also reaches programs that import mpi4py first.
choose_network() {
    if [[ -n ${MPIR_CVAR_CH4_NETMOD:-}${MPICH_CH4_NETMOD:-}${MPIR_PARAM_CH4_NETMOD:-}${MPI4PY_LIBMPI:-} ]]; then return; fi
    # The other spellings outrank this one, so a command can still set its own.
    export MPICH_CH4_NETMOD=ofi
    if [[ -z ${MPIR_CVAR_OFI_USE_PROVIDER:-} ]]; then export FI_PROVIDER=${FI_PROVIDER:-verbs,efa,psm2,tcp}; fi
    if [[ -n ${UCX_NET_DEVICES:-} && -e /sys/class/net/$UCX_NET_DEVICES ]]; then
        export FI_TCP_IFACE=${FI_TCP_IFACE:-$UCX_NET_DEVICES}
    fi
}

enter_stack() {
    is_current "$1" || exclusively build_stack "$1"
    VIRTUAL_ENV=$(stack_folder "$1")
    python=$VIRTUAL_ENV/bin/python
    export VIRTUAL_ENV PATH="$VIRTUAL_ENV/bin:$PATH"
    unset PYTHONHOME
    if [[ $1 != debian ]]; then choose_network; fi
}
