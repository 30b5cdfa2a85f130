# Finds a Python for the PETSc wheels. Each find_ function prints its path, or fails.

PYTHON_ADVICE="install uv (pip install uv), or a Python >= 3.12 with its venv module (pyenv install 3.12)"

wheels_fit_this_machine() { [[ $(uname -sm) == "Linux x86_64" ]]; }

# Running the candidate also weeds out pyenv's shims for inactive versions, which exist but fail.
suitable_python() {
    "$1" -I -c '
import ensurepip, sys, sysconfig, venv
assert sys.version_info >= (3, 12) and sys.implementation.name == "cpython"
assert not sysconfig.get_config_var("Py_GIL_DISABLED")
print(sys._base_executable)' 2>/dev/null </dev/null
}

find_installed_python() {
    local name candidate pyenv_root
    for name in python3 python python3.{12..19}; do
        while IFS= read -r candidate; do
            if suitable_python "$candidate"; then return; fi
        done < <(type -aP "$name")
    done
    pyenv_root=${PYENV_ROOT:-$(pyenv root 2>/dev/null || echo "${HOME:-}/.pyenv")}
    for candidate in "$pyenv_root"/versions/3.{12..19}*/bin/python; do
        if suitable_python "$candidate"; then return; fi
    done
    return 1
}

find_uv_python() {
    command -v uv >/dev/null || return 1
    if uv_managed_python; then return; fi
    say "asking uv for Python 3.12"
    uv python install 3.12 >&2 </dev/null && uv_managed_python
}

# Only uv's own Pythons: a failing shim on the PATH would end its search.
uv_managed_python() {
    local candidate
    candidate=$(UV_PYTHON_PREFERENCE=only-managed uv python find --system --no-project '>=3.12' 2>/dev/null) &&
        suitable_python "$candidate"
}
