"""`adaptslam compare`, on copies of a run folder of the first release."""

import json
import re
import shutil
from pathlib import Path

import pytest

from testbed.errors import InputError
from testbed.report.options import ReportOptions
from testbed.sweep.compare import compare_runs, compared_folders, read_runs
from tests.processes import adaptslam, read_rows

STORED = Path(__file__).parents[2] / "promises/stored"


def copy(folder, trace="2mbit", **changes):
    shutil.copytree(STORED / "run-format-1", folder)
    config = folder / "config.toml"
    config.write_text(config.read_text().replace('"2mbit"', json.dumps(trace)))
    summary = json.loads((folder / "summary.json").read_text())
    (folder / "summary.json").write_text(json.dumps(summary | changes))
    return folder


def test_released_runs_get_one_table_and_one_page_and_stay_as_they_were(tmp_path):
    name, out = "=<b>$\\frac{$ #1", tmp_path / "out"
    whole = copy(tmp_path / "whole", "/data/foot1")
    half = copy(tmp_path / name, "foot3", status="failed", error="<i>killed")
    final = half / "device-1/final.tum"
    final.write_text("".join(final.read_text().splitlines(keepends=True)[:4]))
    (half / "report.html").touch()
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    result = compare_runs([whole, half], out)
    first, second = read_rows(out / "results.csv")
    assert (first["run"], first["trace"], second["run"]) == ("whole", "foot1", f"'{name}")
    stored = json.loads((whole / "summary.json").read_text())["devices"][0]
    assert first["ate_final_m"] == result["rows"][0]["ate_final_m"] == stored["ate_m"]["final"]
    assert second["all_frames_score"] <= 0.5 < first["all_frames_score"]
    assert "sensor" not in first and first["pose_age_p99_ms"] is None
    page = Path(result["report"]).read_text()
    assert "ATEs were measured on different frames (50 % in common)" in page
    assert "all-frames scores were measured" not in page
    assert "its results are of a part. It failed: &lt;i&gt;killed" in page
    assert not re.search("<b>|<i>", page) and "%20%231/report.html" in page
    assert (out / "figures/compare.pdf").is_file() and (out / "tables/compare-runs.tex").is_file()
    assert {path: path.read_bytes() for path in before} == before

    assert [each.resolve() for each in compared_folders(out)] == [whole, half]
    again = adaptslam("compare", whole, out, "--out", out, "--json")  # as `results/*` would say
    assert [row["run"] for row in json.loads(again.stdout)["rows"]] == ["whole"]
    assert re.search(r"^All-frames score +0\.9\d\d$", again.stderr, re.MULTILINE)
    assert re.search(r"^Score radius, m +0\.\d+$", again.stderr, re.MULTILINE)


def test_a_comparison_for_a_paper_has_the_users_names_and_says_that_the_code_differed(tmp_path):
    runs = [copy(tmp_path / name, commit=commit) for name, commit in (("a", "1" * 40), ("b", None))]
    options = ReportOptions.parse("column", "ate_final_m", ["a=Ours", "ate_final_m=Error"])
    page = Path(compare_runs(runs, tmp_path / "out", options)["report"]).read_text()
    warning = "different code, which may explain differences: 0.1.0; 0.1.0 (1111111)."
    latex = (tmp_path / "out/tables/compare-runs.float.tex").read_text()
    assert warning in page and warning in latex and "Run & Error \\\\\n\\hline\nOurs & " in latex
    figure = (tmp_path / "out/figures/compare.svg").read_text()
    assert ">Ours<" in figure and "rendered" not in figure
    assert [row["run"] for row in read_rows(tmp_path / "out/results.csv")] == ["a", "b"]


def test_runs_are_labelled_by_what_differs_and_else_by_their_folders(tmp_path):
    a, b, c = (copy(tmp_path / name / "run", name[0]) for name in ("a", "b", "b2"))
    assert read_runs([a, b]).labels(ReportOptions()) == ["a", "b"]
    assert read_runs([a, b, c]).labels(ReportOptions()) == ["a/run", "b/run", "b2/run"]
    with (c / "config.toml").open("a") as config:
        config.write('reading = "slot"\n')
    assert read_runs([b, c]).differing == {"reading": ["backlog", "slot"]}


@pytest.mark.parametrize(
    ("other", "out", "cause"),
    [
        ("nowhere", "out", "nowhere: no such folder"),
        ("run/device-1", "out", "holds no finished run"),
        (STORED / "sweep-format-1", "out", "it is a sweep"),
        ("run/../run", "out", "given twice"),
        (STORED / "run-format-1", "run", "not empty and holds no comparison"),
    ],
)
def test_bad_input_is_refused_before_anything_is_made(tmp_path, other, out, cause):
    with pytest.raises(InputError, match=cause):
        compare_runs([copy(tmp_path / "run"), tmp_path / other], tmp_path / out)
    assert [path.name for path in tmp_path.iterdir()] == ["run"]
