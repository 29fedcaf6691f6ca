"""The report, on summaries made up for the purpose."""

import csv
import json
import re

import pytest
from scipy import stats

from testbed.errors import InputError
from testbed.sweep.folder import Outcome, SweepFolder
from testbed.sweep.report.differences import POOLED, differences
from testbed.sweep.report.page import write_sweep_report
from testbed.sweep.report.results import gather
from testbed.sweep.report.tables import cell_table, experience_table, number
from tests.processes import read_rows

GRID = "trials = 4\n[grid]\ntrace = ['1mbit', '2mbit']\nselector = ['adaptslam', 'orbbuf']"
ERRORS_M = {
    ("1mbit", "adaptslam"): [0.10, 0.21, 0.30, 0.42],
    ("1mbit", "orbbuf"): [0.15, 0.25, 0.36, 0.47],
    ("2mbit", "adaptslam"): [0.10, 0.30, "failed", 0.20],
    ("2mbit", "orbbuf"): [0.20, 0.10, 0.10, None],
}


def fill(path, plan, error_of, tracked_of=lambda options: 95, further=lambda options: {}):
    folder = SweepFolder(path)
    with folder.claimed(plan):
        for name, options in plan.runs.items():
            if (error_m := error_of(options)) == "pending":
                continue
            failed = error_m == "failed"
            device = {"frames": 100, "tracked_frames": tracked_of(options), "rendered": True}
            device |= {"sequence": "room", "ate_m": {"final": 9.0 if failed else error_m}}
            device |= further(options)
            (folder.runs / name).mkdir()
            (folder.runs / name / "summary.json").write_text(json.dumps({"devices": [device]}))
            status, error = ("failed", "=<b>boom") if failed else ("complete", None)
            folder.record(name, Outcome(status=status, error=error))
    return gather(plan, folder)[0]


def from_table(options):
    return ERRORS_M[options["trace"], options["selector"]][options["seed"]]


def test_differences_pair_by_seed_and_match_scipy(plan_of, tmp_path):
    clear, noisy, pooled = differences(fill(tmp_path / "out", plan_of(GRID), from_table))
    expected = stats.ttest_rel(ERRORS_M["1mbit", "adaptslam"], ERRORS_M["1mbit", "orbbuf"])
    assert (clear.low, clear.high) == pytest.approx(tuple(expected.confidence_interval()))
    assert (clear.mean, clear.relative) == pytest.approx((-0.05, -0.05 / 0.3075))
    assert (clear.pairs, clear.verdict) == (4, "lower")
    assert (noisy.pairs, noisy.unpaired, noisy.verdict) == (2, 2, "within noise")
    assert (pooled.labels["trace"], pooled.pairs) == (POOLED, 2)
    assert pooled.mean == pytest.approx((-0.05 - 0.04 - 0.10 + 0.20) / 4)


def test_a_side_that_tracked_less_has_not_simply_won(plan_of, tmp_path):
    def tracked(options):
        return 50 if options["selector"] == "adaptslam" else 99

    result = fill(tmp_path / "out", plan_of(GRID), from_table, tracked)
    said = "lower; the lower side tracked less; on different frames (50.5 % in common)"
    assert differences(result)[0].verdict == said


def test_every_verdict_on_ates_of_different_frames_says_so(plan_of, tmp_path):
    result = fill(tmp_path / "out", plan_of(GRID), from_table)
    for trial in result.trials:  # all track as many frames, but one of them others
        odd = [trial.options[key] for key in ("trace", "selector", "seed")] == [
            "2mbit",
            "orbbuf",
            1,
        ]
        (trial.folder / "device-1").mkdir()
        rows = (f"{frame + 5 * odd} 0 0 0 0 0 0 1\n" for frame in range(95))
        (trial.folder / "device-1/final.tum").write_text("".join(rows))
    same, noisy, pooled = differences(result)
    assert (same.verdict, same.common_frames) == ("lower", 1)
    assert noisy.verdict == pooled.verdict == "within noise; on different frames (90 % in common)"
    assert differences(result, "tracked_share")[1].verdict == "identical"


def test_the_lower_ate_can_have_the_lower_score_and_the_report_shows_both(plan_of, tmp_path):
    def further(options):
        score = 0.4 if options["selector"] == "adaptslam" else 0.7 + options["seed"] / 100
        latency = {"pose_age": {"p99": 150}}
        return {"all_frames_score": score, "latency_ms": latency, "link": {"received_bps": 64e3}}

    result = fill(tmp_path / "out", plan_of(GRID), from_table, further=further)
    assert experience_table(result).rows[0][2:] == ["150 ± 0", "64.0 ± 0.0"]
    assert cell_table(result).rows[1][-1] == "0.715 ± 0.013"
    assert "By the all-frames score" in write_sweep_report(tmp_path / "out").read_text()
    row = read_rows(tmp_path / "out/differences.csv")[0]
    assert (row["mean"], row["score_mean"]) == pytest.approx((-0.05, -0.315))
    assert row["score_low"] < -0.315 < row["score_high"] < 0 and row["score_verdict"] == "lower"


def test_a_cell_counts_what_its_mean_leaves_out(plan_of, tmp_path):
    rows = cell_table(fill(tmp_path / "out", plan_of(GRID), from_table)).rows
    figures = ["0.200 ± 0.100", "0.200", "0.100 to 0.300"]
    assert rows[2][:8] == ["2mbit", "adaptslam", *figures, "3 of 4", "95.0 %", "1 failed"]
    assert rows[3][5:8] == ["3 of 4", "95.0 %", "1 gave no figure"]


def test_the_report_writes_every_file_and_labels_stay_text(plan_of, tmp_path):
    label, out = r"=<i>$\frac_1$ & 50%", tmp_path / "out"
    text = GRID.replace("'1mbit'", f"{{label = '{label}', trace = '1mbit'}}")
    fill(out, plan_of(f"title = '<script>'\n{text}"), from_table)
    page = write_sweep_report(out).read_text()
    assert not re.search("<script>|<i>|<b>", page)
    assert "&lt;b&gt;boom" in page and "room are rendered" in page
    for target in re.findall(r'href="((?!runs/)[^"]+)"', page):
        assert (out / target).stat().st_size > 0
    assert (out / "figures" / "sweep.pdf").read_bytes().startswith(b"%PDF")
    escaped = r"=\textless{}i\textgreater{}\$\textbackslash{}frac\_1\$ \& 50\% & adaptslam & "
    assert escaped in (out / "tables" / "sweep-cells.tex").read_text()
    with (out / "results.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 16
    assert (rows[1]["trace"], rows[1]["ate_final_m"]) == (f"'{label}", "0.21")
    assert (rows[10]["status"], rows[10]["error"]) == ("failed", "'=<b>boom")


@pytest.mark.parametrize("text", ["[settings]\ncpu = 1", "[grid]\ncpu = [1, 2]\nloss = [0, 0.1]"])
def test_a_sweep_without_results_still_has_a_report(plan_of, tmp_path, text):
    fill(tmp_path / "out", plan_of(text), lambda options: "pending")
    assert "0 complete, 0 failed" in write_sweep_report(tmp_path / "out").read_text()


@pytest.mark.parametrize(("text", "cause"), [("{", "is damaged"), ('{"format": 2}', "upgrade")])
def test_a_plan_that_cannot_be_read_is_refused(tmp_path, text, cause):
    (tmp_path / "sweep.json").write_text(text)
    with pytest.raises(InputError, match=cause):
        write_sweep_report(tmp_path)


def test_numbers_keep_three_digits():
    values = [0.04217, 0.09996, 4.5, 162.8, 12345.6, 0]
    assert list(map(number, values)) == ["0.0422", "0.100", "4.50", "163", "12,346", "0"]
