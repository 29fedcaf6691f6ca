"""Verdicts, on figures made up for the purpose."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from testbed.sweep.report import differences as module
from testbed.sweep.report.differences import differences, holm, notes_on_trials, trials_for_power
from testbed.sweep.report.results import CellResult, ExperimentResult, Trial

PAIR = "trials = 4\n[grid]\nselector = ['adaptslam', 'orbbuf']\n"


@dataclass(frozen=True)
class MadeUp(Trial):
    error_m: float = 0.0

    def value(self, metric):
        return self.error_m if metric == "ate_final_m" else None


@pytest.fixture(autouse=True)
def same_frames(monkeypatch):
    monkeypatch.setattr(module, "common_share", lambda trials, metric: 1.0)


def result_of(plan, errors_m):
    """`errors_m` has a row for each cell, and a column for each trial."""
    (experiment,) = plan.experiments
    cells = [
        CellResult(
            cell.labels,
            [
                MadeUp(name, Path(), plan.runs[name], "complete", error_m=float(error_m))
                for name, error_m in zip(cell.runs, row, strict=True)
            ],
        )
        for cell, row in zip(experiment.cells, errors_m, strict=True)
    ]
    return ExperimentResult(experiment, cells)


def test_holm_gives_the_values_worked_out_by_hand():
    assert holm([0.01, 0.04, 0.03, 0.005, 0.9]) == pytest.approx([0.04, 0.09, 0.09, 0.025, 0.9])
    assert holm([0.6, 0.7]) == [1, 1]


def test_a_difference_that_stands_alone_falls_among_many_and_says_what_it_needs(plan_of):
    ours, theirs = np.array([10, 12, 14, 16]), np.array([11, 14, 17, 18])
    (alone,) = differences(result_of(plan_of(PAIR + "[draw]\nseed = false"), [ours, theirs]))
    assert alone.p_value == alone.p_adjusted == pytest.approx(stats.ttest_rel(ours, theirs).pvalue)
    assert (alone.pairs, alone.verdict, alone.trials_needed) == (4, "lower", None)
    many = plan_of(PAIR, "selector=adaptslam,orbbuf,uniform,random,full")
    first, *others = differences(result_of(many, [ours, theirs, *[ours[::-1]] * 3]))
    assert (first.low, first.high, first.verdict) == (alone.low, alone.high, "within noise")
    assert first.p_adjusted == pytest.approx(4 * alone.p_value)
    assert first.trials_needed == trials_for_power(2 / np.std(theirs - ours, ddof=1), 0.05 / 4) > 4
    assert others[0].trials_needed == module.MOST_TRIALS


@pytest.mark.parametrize(("effect_size", "level"), [(0.5, 0.05), (-1.0, 0.005), (2.0, 0.05)])
def test_the_trials_needed_are_the_fewest_that_find_the_effect_four_times_in_five(
    effect_size, level
):
    pairs = trials_for_power(effect_size, level)
    gaps = np.random.default_rng(0).normal(effect_size, 1, (40_000, pairs))
    fewer, enough = (stats.ttest_1samp(each, 0, axis=1).pvalue for each in (gaps[:, 1:], gaps))
    assert np.mean(fewer < level) < 0.8 < np.mean(enough < level)


def test_equal_methods_get_any_verdict_in_about_one_table_in_twenty(plan_of, monkeypatch):
    monkeypatch.setattr(module, "trials_for_power", lambda effect_size, level: 0)  # for speed
    plan = plan_of(PAIR + "rtt_ms = [0, 1, 2]", "selector=adaptslam,orbbuf,uniform", trials=5)
    rng, corrected, uncorrected = np.random.default_rng(0), [], []
    for _ in range(300):
        errors_m = rng.lognormal(0, 0.3, 5) * rng.lognormal(0, 0.3, (9, 5))
        table = differences(result_of(plan, errors_m))
        corrected.append(any(row.verdict != "within noise" for row in table))
        uncorrected.append(any(row.low * row.high > 0 for row in table))
    assert np.mean(corrected) <= 0.06 and np.mean(uncorrected) > 0.15


def test_near_copies_are_named_in_the_verdict_and_in_a_note(plan_of):
    errors_m = [[12.2, 12.2, 12.3, 12.25], [6.7, 6.8, 6.7, 6.75]]
    pinned = result_of(plan_of(PAIR, "start_frame=0"), errors_m)
    assert differences(pinned)[0].verdict == "higher; the trials are near copies"
    drawn, warning = notes_on_trials(pinned)
    assert "first frame" not in drawn and warning.startswith("In 2 of 2 cells")
    independent = result_of(plan_of(PAIR), errors_m)
    assert differences(independent)[0].verdict == "higher"
    assert len(notes_on_trials(independent)) == 1
