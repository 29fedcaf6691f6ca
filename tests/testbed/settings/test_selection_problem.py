import json
import math
import subprocess
import sys

import pytest

from slam_core.selection import make_selector
from testbed.errors import InputError
from testbed.settings.selection_problem import Problem, read_problem, solve

TRIANGLE = {
    "problem": "local",
    "edges": [[0, 1, 2], [1, 2, 3], [0, 2, 4], [2.0, 0.0, 1.0]],
    "current": 2,
    "candidates": [0, 1],
    "on_edge": [],
    "budget": 2,
    "fixed_budget": 0,
}


def select(tmp_path, problem, *options, encoding="utf-8"):
    (tmp_path / "problem.json").write_text(json.dumps(problem), encoding=encoding)
    command = [sys.executable, "-m", "testbed", "select", tmp_path / "problem.json", *options]
    return subprocess.run(command, capture_output=True, text=True, timeout=120)


def test_every_reference_case_reaches_its_log_det(shared):
    cases = list(map(json.loads, (shared / "selection-cases.jsonl").read_text().splitlines()))
    assert len(cases) >= 9
    for case in cases:
        for key, name in [("top_h", "adaptslam"), ("exhaustive", "brute-force")]:
            if key in case:
                answer = solve(Problem(**case["input"]), make_selector(name))
                assert answer["log_det"] == pytest.approx(case[key]["log_det"], abs=1e-9)
                assert answer["selected"] == case[key]["selected"], case["name"]


def test_the_command_adds_up_repeated_pairs_and_counts_spanning_trees(tmp_path):
    done = select(tmp_path, TRIANGLE, encoding="utf-16")
    answer = json.loads(done.stdout)
    assert (done.returncode, answer["selected"], answer["fixed"]) == (0, [0, 1], [])
    assert answer["log_det"] == pytest.approx(math.log(2 * 3 + 3 * 5 + 5 * 2))


def test_a_disconnected_map_has_no_log_det(tmp_path):
    problem = TRIANGLE | {"edges": [[0, 2, 4]], "budget": 1}
    done = select(tmp_path, problem, "--selector", "drop-oldest")
    assert json.loads(done.stdout)["log_det"] is None
    assert "disconnected" in done.stderr


def test_an_unknown_selector_is_bad_usage(tmp_path):
    done = select(tmp_path, TRIANGLE, "--selector", "best")
    assert (done.returncode, done.stdout) == (2, "")
    assert "unknown selector 'best'; choose one of: adaptslam, random" in done.stderr


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('{\n"problem": local}', "line 2: is not JSON"),
        ("[]", "one JSON object"),
        pytest.param("[" * 100_000, "nested too deeply", id="deep"),
        ('{"budget": 1, "budget": 2}', "'budget' is given 2 times"),
        ({"edges": [[0, 1, -2]]}, r"edges\[0\]\[2\]: input should be greater"),
        ({"edges": [[0, 1, math.nan]]}, r"edges\[0\]\[2\]"),
        ({"edges": [[0, 1]]}, r"an edge is \[i, j, weight\]"),
        ({"edges": [[1, 1, 2]]}, "keyframe 1 to itself"),
        ({"budget": True}, "budget: input should be a valid integer"),
        ({"budgets": 1}, "unknown key 'budgets'"),
        ({"current": None}, "needs 'current'"),
        ({"problem": "global"}, "belong to a local problem"),
        ({"on_edge": [1]}, "keyframe 1 is in both"),
    ],
)
def test_a_bad_problem_is_refused_with_its_cause(tmp_path, content, cause):
    path = tmp_path / "problem.json"
    path.write_text(content if isinstance(content, str) else json.dumps(TRIANGLE | content))
    with pytest.raises(InputError, match=f"problem.json.*{cause}"):
        read_problem(path)
