#!/usr/bin/env bash
# Installs what is missing, then runs `adaptslam run` with the given options.
# As root the network is Mininet; otherwise it is simulated, and the run says so.
set -euo pipefail
source "$(dirname "$(readlink -f "${BASH_SOURCE[0]}")")/install.sh"

if is_root && [[ ! " $* " =~ \ --network[\ =]sim\  ]]; then
    install_network_tools
fi
install_package
exec "$VENV/bin/adaptslam" run "$@"
