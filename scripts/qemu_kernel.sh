#!/usr/bin/env bash
# Unpacks Debian's kernel for tests/netem/qemu, without installing it, and prints its folder.
# Needs apt's package lists (apt-get update). Does nothing if the kernel is already there.
set -euo pipefail

folder="${XDG_CACHE_HOME:-$HOME/.cache}/adaptslam/qemu-kernel"
if [ ! -f "$folder/vmlinuz" ]; then
    package=$(LC_ALL=C apt-cache depends linux-image-amd64 2>/dev/null |
        awk '/Depends: linux-image/ && !seen++ {print $2}') || true
    if [ -z "$package" ]; then
        echo "apt knows no linux-image-amd64: this needs Debian on x86-64, after apt-get update" >&2
        exit 1
    fi
    mkdir -p "$(dirname "$folder")"
    work=$(mktemp -d "$folder.XXXXXX")
    trap 'rm -rf "$work"' EXIT
    (cd "$work" && apt-get download -qq -o APT::Sandbox::User=root "$package" >&2)
    dpkg-deb -x "$work"/*.deb "$work/root"
    [ -d "$work/root/lib" ] || ln -s usr/lib "$work/root/lib"
    version=$(ls "$work/root/lib/modules")
    PATH="$PATH:/usr/sbin:/sbin"
    depmod -b "$work/root" "$version"

    # The guest loads these in the order of their names, each after what it depends on.
    mkdir -p "$work/kernel/modules"
    modprobe -d "$work/root" -S "$version" -C /dev/null --show-depends -a \
        virtio_pci 9pnet_virtio 9p veth bridge sch_tbf sch_netem |
        awk '$1 == "insmod" && !seen[$2]++ {printf "%02d %s\n", n++, $2}' |
        while read -r place module; do
            cp "$module" "$work/kernel/modules/$place-$(basename "$module")"
        done
    find "$work/kernel/modules" -name '*.xz' -exec xz -d {} +
    cp "$work/root/boot/vmlinuz-$version" "$work/kernel/vmlinuz"
    rm -rf "$folder"
    mv "$work/kernel" "$folder"
fi
echo "$folder"
