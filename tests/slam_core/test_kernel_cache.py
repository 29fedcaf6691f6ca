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
    environment.pop("NUMBA_CACHE_DIR", None)

    def answer_and_hits():
        command = [sys.executable, "-B", tmp_path / "top.py"]
        return tuple(map(int, subprocess.check_output(command, env=environment).split()))

    return answer_and_hits


def test_each_edit_to_another_file_changes_the_answer_and_nothing_else_compiles(run, tmp_path):
    leaf = tmp_path / "leaf.py"
    assert run() == (1107, 0)
    leaf.write_text("# A remark moves every line.\n" + leaf.read_text())
    assert run() == (1107, 1)
    for old, new, answer in EDITS:
        leaf.write_text(leaf.read_text().replace(old, new))
        assert run() == (answer, 0), new
    assert len(list(tmp_path.glob("__pycache__/leaf.scaled.*.nbi"))) == 1, "old versions pile up"
