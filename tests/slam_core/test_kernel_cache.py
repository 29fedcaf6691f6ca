"""An edit to anything that a kernel is compiled from changes the next run."""

import os
import subprocess
import sys

import pytest

FILES = {
    "leaf.py": """
from typing import NamedTuple
import numpy as np
from slam_core.arrays import kernel

OFFSET = 100
TABLE = np.array([1000, 2000])

class Pair(NamedTuple):
    first: int
    second: int

@kernel
def scaled(x, factor=2):
    return factor * x + 1
""",
    "middle.py": """
import leaf
from slam_core.arrays import kernel

@kernel
def shifted(x):
    return leaf.scaled(x) + leaf.OFFSET
""",
    "top.py": """
from leaf import TABLE, Pair
from middle import shifted
from slam_core.arrays import kernel

@kernel
def answer(pair):
    return shifted(pair.first) + TABLE[0]

print(answer(Pair(first=3, second=4)), sum(answer.stats.cache_hits.values()))
""",
}
EDITS = [
    ("x + 1", "x + 2", 1108),  # the callee's callee
    ("factor=2", "factor=3", 1111),
    ("OFFSET = 100", "OFFSET = 200", 1211),
    ("[1000,", "[3000,", 3211),
    ("first: int\n    second: int", "second: int\n    first: int", 3211),
]


@pytest.fixture
def run(tmp_path, request):
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    environment = os.environ | {"PYTHONPATH": str(request.config.rootpath)}
    for name in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME"):
        environment.pop(name, None)

    def answer_and_hits(warning=None, **variables):
        command = [sys.executable, "-B", tmp_path / "top.py"]
        done = subprocess.run(command, env=environment | variables, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        assert done.stderr.count(warning) == 1 if warning else not done.stderr, done.stderr
        return tuple(map(int, done.stdout.split()))

    return answer_and_hits


def test_a_saved_kernel_runs_without_the_compiler_and_can_still_be_compiled_into_another(
    run, tmp_path
):
    (tmp_path / "top.py").write_text("""
import sys
import numpy as np
from slam_core.arrays import kernel

@kernel
def ramp(count):
    return np.arange(count)

print(ramp(5).sum(), int("numba.np.linalg" in sys.modules))
""")
    assert run() == (10, 1)
    assert run() == (10, 0)
    with (tmp_path / "top.py").open("a") as file:
        file.write("@kernel\ndef last(count):\n    return ramp(count)[-1]\nprint(last(8))\n")
    assert run() == (10, 0, 7)


def test_each_edit_to_another_file_changes_the_answer_and_nothing_else_compiles(run, tmp_path):
    leaf = tmp_path / "leaf.py"
    assert run() == (1107, 0)
    leaf.write_text("# A remark moves every line.\n" + leaf.read_text())
    assert run() == (1107, 1)
    for old, new, answer in EDITS:
        leaf.write_text(leaf.read_text().replace(old, new))
        assert run() == (answer, 0), new
    assert len(list(tmp_path.glob("__pycache__/leaf.scaled.*.nbi"))) == 1, "old versions pile up"


def test_with_no_writable_installation_or_home_kernels_go_to_a_private_folder(run, tmp_path):
    (tmp_path / "__pycache__").touch()  # not even root can make a folder here
    variables = {"HOME": str(tmp_path / "__pycache__"), "TMPDIR": str(tmp_path)}
    assert [run(**variables), run(**variables)] == [(1107, 0), (1107, 1)]
    (tmp_path / f"adaptslam-{os.geteuid()}").chmod(0o777)
    assert run("not this user's alone", **variables) == (1107, 0)


def test_damaged_files_are_replaced(run, tmp_path):
    run()
    for path in tmp_path.glob("__pycache__/*.nb[ic]"):
        path.write_bytes(path.read_bytes()[:40])
    assert [run(), run()] == [(1107, 0), (1107, 1)]


@pytest.mark.parametrize(
    "change",
    [
        "del caching.IndexDataCacheFile",
        "caching.Cache.__init__ = lambda self, function, more: None",
        "caching.Cache.load_overload = caching.Cache.save_overload = lambda self: None",
    ],
)
def test_a_numba_with_other_internals_compiles_and_warns_once(run, tmp_path, change):
    top = tmp_path / "top.py"
    top.write_text(f"from numba.core import caching\n{change}\n{top.read_text()}")
    assert run("cannot be kept on disk") == (1107, 0)
