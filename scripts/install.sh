# shellcheck shell=bash
# Sourced by the other scripts: installs only what is missing, and talks only on standard error.

REPOSITORY=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
VENV=${ADAPTSLAM_VENV:-$REPOSITORY/.venv}
export PATH=$PATH:/usr/local/sbin:/usr/sbin:/sbin

say() { printf '%s\n' "$*" >&2; }
fail() { say "error: $*"; exit 1; }
is_root() { [[ $EUID -eq 0 ]]; }

# apt_install PACKAGE...
apt_install() {
    local sudo=()
    command -v apt-get >/dev/null || fail "this is not Debian or Ubuntu; install their like of: $*"
    is_root || sudo=(sudo)
    is_root || [[ -t 0 ]] || sudo+=(--non-interactive)
    say "Installing $*"
    local apt=("${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300)
    # One unreachable source fails the update, though the others may hold the packages.
    "${apt[@]}" update >&2 || true
    "${apt[@]}" install -y --no-install-recommends "$@" >&2 ||
        fail "could not install them; try: sudo apt-get install --no-install-recommends $*"
}

# install_tools TOOL:PACKAGE...
install_tools() {
    local pair missing=()
    for pair in "$@"; do
        command -v "${pair%%:*}" >/dev/null || missing+=("${pair#*:}")
    done
    [[ ${#missing[@]} -eq 0 ]] || apt_install "${missing[@]}"
}

install_network_tools() {
    install_tools mnexec:mininet tc:iproute2 ethtool:ethtool sysctl:procps "$@"
}

# Prints a Python that is new enough (3.11 to 3.14 are known to work) and can make a virtual environment.
find_python() {
    local python
    for python in ${ADAPTSLAM_PYTHON:-python3 python3.14 python3.13 python3.12 python3.11}; do
        if "$python" -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            printf '%s\n' "$python"
            return
        fi
    done
    return 1
}

make_venv() {
    local python
    if ! find_python >/dev/null; then
        [[ -z ${ADAPTSLAM_PYTHON:-} ]] || fail "$ADAPTSLAM_PYTHON is no Python 3.11 or later with venv"
        apt_install python3 python3-venv
        find_python >/dev/null || apt_install python3.11 python3.11-venv # Ubuntu 22.04
    fi
    python=$(find_python) || fail "found no Python 3.11 or later; name one in ADAPTSLAM_PYTHON"
    if [[ ! -f $VENV/pyvenv.cfg && -n $(ls -A "$VENV" 2>/dev/null) ]]; then
        fail "$VENV is not a virtual environment; remove it, or name another in ADAPTSLAM_VENV"
    fi
    "$python" -m venv --clear "$VENV" >&2 || fail "could not make a virtual environment in $VENV"
}

# What root made for the user stays the user's, so that the next run needs no sudo.
give_to_user() {
    is_root && [[ -n ${SUDO_UID:-} ]] || return 0
    find "$VENV" "$REPOSITORY"/*.egg-info -user root -exec chown -h "$SUDO_UID:$SUDO_GID" {} + 2>/dev/null || true
    find "$REPOSITORY" \( -path "*/__pycache__*" -o -path "*/.pytest_cache*" -o -path "*/.hypothesis*" \) \
        -user root -exec chown -h "$SUDO_UID:$SUDO_GID" {} + || true
}

# install_package [EXTRA [PIP_OPTION...]]: the checkout, editable, into $VENV.
install_package() {
    local stamp=$VENV/installed${1:+-$1} wanted
    wanted="$REPOSITORY $(cksum <"$REPOSITORY/setup.cfg")"
    (
        # Two scripts that start together must not install over each other.
        if command -v flock >/dev/null; then flock 9; fi
        [[ -x $VENV/bin/python && $(cat "$stamp" 2>/dev/null) == "$wanted" ]] && exit
        trap give_to_user EXIT
        "$VENV/bin/python" -m pip --version >/dev/null 2>&1 || make_venv
        say "Installing AdaptSLAM and its Python packages into $VENV; this takes a minute or two."
        "$VENV/bin/python" -m pip install --quiet --disable-pip-version-check --prefer-binary \
            ${SUDO_UID:+--no-cache-dir} --editable "$REPOSITORY${1:+[$1]}" "${@:2}" >&2 ||
            fail "pip could not install the packages"
        "$VENV/bin/python" -m compileall -q "$REPOSITORY"/{adaptslam,netem,slam_*,testbed} >&2
        printf '%s\n' "$wanted" >"$stamp"
    ) 9<"$REPOSITORY/setup.cfg"
}

# For tests that run in parallel, which would otherwise each compile every kernel.
compile_kernels() {
    "$VENV/bin/python" - <<'PYTHON'
from testbed.runners.compiling import warm_up_all
from testbed.settings.model import DeviceSettings

warm_up_all([DeviceSettings(sensor="mono"), DeviceSettings(sensor="mono-inertial")], print)
PYTHON
}
