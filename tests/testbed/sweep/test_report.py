"""The report, on summaries made up for the purpose."""

import csv
import json
import re

import pytest
from scipy import stats

from testbed.errors import InputError
from testbed.report.options import ReportOptions
from testbed.sweep.folder import Outcome, SweepFolder
from testbed.sweep.report.differences import POOLED, differences
from testbed.sweep.report.figures import experiment_figure
from testbed.sweep.report.page import write_sweep_report
from testbed.sweep.report.results import gather
from testbed.sweep.report.tables import cell_table, experience_table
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
            summary = {"format": 1, "version": "1.0", "commit": device.pop("commit", None)}
            summary["devices"] = [device]
            (folder.runs / name / "summary.json").write_text(json.dumps(summary))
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
        latency = {"tracking": {"p99": 150}}
        scores = {"all_frames_score": score, "all_frames": {"radius_m": 2.5}}
        scores |= {"limited_by": ["uplink"] * (options["seed"] > 0)}
        return scores | {"latency_ms": latency, "link": {"received_bps": 64e3}}

    result = fill(tmp_path / "out", plan_of(GRID), from_table, further=further)
    felt = ["150 ± 0", "64.0 ± 0.0", "uplink (3), nothing (1)"]
    assert experience_table(ReportOptions(), result).rows[0][2:] == felt
    assert cell_table(ReportOptions(), result).rows[1][-3:-1] == ["0.715 ± 0.013", "2.50"]
    assert "By the all-frames score" in write_sweep_report(tmp_path / "out").read_text()
    for name in ("figures/sweep.score.float.tex", "tables/sweep-score-differences.tex"):
        assert "The radius is 2.50 m." in (tmp_path / "out" / name).read_text()
    row = read_rows(tmp_path / "out/differences.csv")[0]
    assert (row["mean"], row["score_mean"]) == pytest.approx((-0.05, -0.315))
    assert row["score_radius_m"] == 2.5
    assert row["score_low"] < -0.315 < row["score_high"] < 0 and row["score_verdict"] == "lower"


def test_a_cell_counts_what_its_mean_leaves_out(plan_of, tmp_path):
    rows = cell_table(ReportOptions(), fill(tmp_path / "out", plan_of(GRID), from_table)).rows
    figures = ["0.200 ± 0.100", "0.200", "0.100 to 0.300"]
    assert rows[2][:8] == ["2mbit", "adaptslam", *figures, "3 of 4", "95.0", "1 failed"]
    assert rows[3][5:8] == ["3 of 4", "95.0", "1 gave no value"]


def test_remarks_are_in_the_caption_and_not_in_the_figure(plan_of, tmp_path):
    result = fill(tmp_path / "out", plan_of(GRID), from_table, lambda each: 95 - 8 * each["seed"])
    figure, caption = experiment_figure(ReportOptions(), result, "ate_final_m")
    assert "Few frames tracked: 1mbit, adaptslam (83.0 %)" in caption
    assert "Trials missing: 2mbit, adaptslam (3 of 4); 2mbit, orbbuf (3 of 4)." in caption
    assert not figure.texts and not any(axes.texts for axes in figure.axes)


def test_the_file_chooses_columns_and_labels_and_the_command_overrides_it(plan_of, tmp_path):
    report = "width = 'page'\ncolumns = ['ate_final_m', 'pairs']\nlabels = {orbbuf='A', 1mbit='B'}"
    text, out = GRID.replace("selector", "global_selector"), tmp_path / "out"

    def code(options):
        return {"commit": "a" * 40 + "-dirty" * (options["seed"] == 1)}

    fill(
        out, plan_of(f"{text}\n[report]\n{report}"), lambda each: each["seed"] or None, further=code
    )
    page = write_sweep_report(out, ReportOptions.parse(None, None, ["orbbuf=ORBBuf"])).read_text()
    assert (
        "different code, which may explain differences: 1.0 (aaaaaaa); 1.0 (aaaaaaa-dirty)" in page
    )
    latex = (out / "tables/sweep-cells.float.tex").read_text()
    assert latex.startswith(r"\begin{table*}") and "Global" in latex and "global" not in latex
    assert r"B & ORBBuf & 2.00 $\pm$ 1.00 \\" in latex and "B, ORBBuf (3 of 4)" in latex
    assert r"B & ORBBuf & 3 \\" in (out / "tables/sweep-differences.tex").read_text()
    with pytest.raises(InputError, match=r"sweep\.toml: report\.width is 'wide'"):
        plan_of(f"{text}\n[report]\nwidth = 'wide'")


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
