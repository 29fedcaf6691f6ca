"""Boots Debian's kernel, which has netem and cgroup v2, and runs `kernel_checks` under it."""

import json
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).resolve().parent
REPOSITORY = HERE.parents[2]
TOOLS = ("qemu-system-x86_64", "busybox", "cpio")


def run_checks(kernel, scratch):
    """The guest's results. It has no network card, and sees the host's files read-only."""
    argv = ["qemu-system-x86_64", "-accel", "tcg", "-nic", "none", "-m", "1024", "-no-reboot"]
    argv += ["-cpu", "Nehalem"]  # the oldest that NumPy runs on
    # Its clock counts instructions, 4 ns each, so that a busy host cannot disturb its timing.
    argv += ["-icount", "shift=2"]
    argv += ["-display", "none", "-monitor", "none", "-serial", "stdio"]
    argv += ["-kernel", kernel / "vmlinuz", "-initrd", _initramfs(kernel, scratch)]
    argv += ["-append", "console=ttyS0 loglevel=1 panic=-1 mitigations=off"]
    share = "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap"
    argv += ["-virtfs", share]
    done = subprocess.run(argv, stdin=subprocess.DEVNULL, capture_output=True, timeout=600)
    output = (done.stdout + done.stderr).decode(errors="replace")
    assert "RESULTS " in output, output
    return json.loads(output.partition("RESULTS ")[2].splitlines()[0])


def _compile(scratch):
    """A cache of bytecode, as the guest is slow to compile and cannot keep what it compiles."""
    environment = {**os.environ, "PYTHONDONTWRITEBYTECODE": ""}
    environment["PYTHONPYCACHEPREFIX"] = str(scratch / "bytecode")
    code = "import tests.netem.kernel_checks, netem.emulated.replay, netem.emulated.probe"
    code += "; netem.emulated.hosts._mininet()"
    subprocess.run([sys.executable, "-c", code], env=environment, cwd=REPOSITORY, check=True)
    return scratch / "bytecode"


def _initramfs(kernel, scratch):
    root = scratch / "root"
    shutil.copytree(kernel / "modules", root / "modules")
    (root / "bin").mkdir()
    shutil.copy(shutil.which("busybox"), root / "bin")
    shutil.copy(HERE / "init", root)
    check = shlex.join([sys.executable, "-m", "tests.netem.kernel_checks"])
    (root / "job").write_text(
        "export PATH=/usr/sbin:/usr/bin:/sbin:/bin TMPDIR=/dev/shm PYTHONDONTWRITEBYTECODE=1\n"
        f"export PYTHONPYCACHEPREFIX={shlex.quote(str(_compile(scratch)))}\n"
        # An idle guest would follow the host's clock.
        "/usr/bin/chrt --idle 0 /bin/sh -c 'while :; do :; done' &\n"
        f"cd {shlex.quote(str(REPOSITORY))} && {check}\n"
        "/dev/shm/busybox poweroff -f\n"
    )
    names = "\n".join(str(path.relative_to(root)) for path in sorted(root.rglob("*")))
    pack = ["cpio", "--quiet", "-o", "-H", "newc", "-O", scratch / "initramfs"]
    subprocess.run(pack, input=names, text=True, cwd=root, check=True)
    return scratch / "initramfs"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        print(json.dumps(run_checks(Path(sys.argv[1]), Path(folder))))
