"""The package works away from the checkout, as a wheel built from a git URL."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig

from testbed.runners.compiling import COMPILING


def call(*command, **options):
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result


def commit_a_copy(checkout, copy):
    """The working tree as a repository of its own, so that uncommitted work is tested too."""

    def ignored(folder, names):
        outputs = ["results"] * (folder == str(checkout))
        return shutil.ignore_patterns(".*", "__pycache__", *outputs)(folder, names)

    shutil.copytree(str(checkout), copy, ignore=ignored)
    shutil.copy(checkout / ".gitignore", copy)
    git = ("git", "-C", copy, "-c", "user.name=test", "-c", "user.email=test@localhost")
    call(*git, "init", "--quiet")
    call(*git, "add", ".")
    call(*git, "commit", "--quiet", "--no-gpg-sign", "--no-verify", "--message", "Copy")


def test_an_installed_wheel_compiles_once_and_runs_the_demo(request, tmp_path, unavailable):
    if shutil.which("git") is None:
        unavailable("needs git")
    commit_a_copy(request.config.rootpath, tmp_path / "copy")
    pip, offline = (sys.executable, "-m", "pip"), ("--no-deps", "--no-index")
    url = f"git+{(tmp_path / 'copy').as_uri()}"
    call(*pip, "wheel", *offline, "--no-build-isolation", "--wheel-dir", tmp_path, url)
    shutil.rmtree(tmp_path / "copy")

    venv = tmp_path / "venv"
    call(sys.executable, "-m", "venv", "--without-pip", venv)
    call(*pip, "--python", venv / "bin/python", "install", *offline, *tmp_path.glob("*.whl"))
    (packages,) = venv.glob("lib/python*/site-packages")
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))

    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    environment.pop("NUMBA_CACHE_DIR", None)
    command = (venv / "bin/adaptslam", "run", "--network=sim", "--frames=60", "--json")
    first, second = (call(*command, cwd=tmp_path, env=environment, timeout=900) for _ in range(2))
    assert first.stderr.count(COMPILING) == 1 and COMPILING not in second.stderr
    assert json.loads(second.stdout)["devices"][0]["tracked_frames"] > 30
    assert len(list(tmp_path.glob("results/*/report.html"))) == 2
    compiled, loaded = (path.read_bytes() for path in tmp_path.glob("results/*/device-1/final.tum"))
    assert compiled == loaded, "the run that compiled gave another trajectory"
    assert list(packages.rglob("*.nbi")), "the kernels that ran were not the installed ones"
