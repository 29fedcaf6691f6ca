#!/usr/bin/env bash
# Installs what is missing, then runs the tests; options go to pytest.
# Tests that need root, or the real data beside the checkout, skip without them and say why.
set -euo pipefail
source "$(dirname "$(readlink -f "${BASH_SOURCE[0]}")")/install.sh"

if is_root; then
    install_network_tools git:git iperf3:iperf3 \
        qemu-system-x86_64:qemu-system-x86 busybox:busybox-static cpio:cpio modprobe:kmod xz:xz-utils
    # ORB-SLAM3's wheel links to these.
    [[ $(ldconfig -p | grep -cE 'lib(EGL|GL|OpenGL|SM|Xext)\.so\.[0-9]') -ge 5 ]] ||
        apt_install libegl1 libgl1 libopengl0 libsm6 libxext6
    fetch_kernel=$REPOSITORY/scripts/qemu_kernel.sh
    "$fetch_kernel" &>/dev/null || { apt-get -qq update || true; "$fetch_kernel" >/dev/null; } ||
        say "There is no kernel for QEMU, so its test cannot run."
fi
install_package test
cd "$REPOSITORY"
trap give_to_user EXIT
"$VENV/bin/python" -m pytest -ra "$@"
