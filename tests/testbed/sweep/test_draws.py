import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from testbed.settings.model import make_settings
from testbed.sweep.folder import SweepFolder
from testbed.sweep.runner import notes_before
from testbed.traces.store import resolve_trace

KEYS = ("seed", "start_frame", "window_phase", "trace_offset")
GRID = "trials = 6\n[grid]\nselector = ['adaptslam', 'uniform']\n"


def draws(plan, cell=0):
    runs = [plan.runs[name] for name in plan.experiments[0].cells[cell].runs]
    return {key: [options[key] for options in runs] for key in KEYS}


def test_cells_share_each_draw_and_more_trials_keep_the_earlier_ones(plan_of):
    plan = plan_of(GRID)
    assert draws(plan, 0) == draws(plan, 1)
    assert all(len(set(values)) == 6 and values[0] == 0 for values in draws(plan).values())
    assert list(plan.runs) == list(plan_of(GRID, trials=9).runs)[:12]


def test_draws_never_change_or_stored_sweeps_would_not_resume(plan_of):
    assert draws(plan_of(GRID, trials=3)) == {
        "seed": [0, 1, 2],
        "start_frame": [0, 6, 5],
        "window_phase": [0, 0.387, 0.849],
        "trace_offset": [0, 12.869, 115.374],
    }


def test_draws_cover_their_ranges_evenly_and_independently(plan_of):
    drawn = draws(plan_of("trials = 200\n[settings]\nframes = 8"))
    assert sorted(drawn["start_frame"][:20]) == list(range(20))
    assert sorted(drawn["start_frame"][20:40]) == list(range(20, 40))
    assert max(drawn["start_frame"]) == 39
    offsets = np.divide(drawn["trace_offset"], resolve_trace("generated-walk").duration_s)
    for shares in (offsets, drawn["window_phase"]):
        assert stats.kstest(shares, "uniform").pvalue > 0.01
    assert stats.pearsonr(offsets, drawn["window_phase"]).pvalue > 0.01


@pytest.mark.parametrize("key", KEYS)
def test_pinning_one_setting_leaves_the_other_draws_alone(plan_of, key):
    expected = draws(plan_of(GRID))
    assert draws(plan_of(f"{GRID}[draw]\n{key} = false")) == expected | {key: [0] * 6}
    if key != "seed":
        assert draws(plan_of(GRID, f"{key}=1")) == expected | {key: [1] * 6}


def test_a_given_start_frame_is_pinned_with_a_warning_unless_it_is_to_be_drawn(plan_of, tmp_path):
    text, folder = f"{GRID}[settings]\nstart_frame = 100\n", SweepFolder(tmp_path / "out")
    (warning,) = notes_before(plan_of(text), folder)
    assert "near copies" in warning
    plan = plan_of(f"{text}[draw]\nstart_frame = 6\ntrace_offset = 2")
    assert sorted(draws(plan)["start_frame"]) == list(range(100, 106))
    assert 0 < max(draws(plan)["trace_offset"]) <= 2
    assert notes_before(plan, folder) == []


def test_what_one_compared_value_pins_is_pinned_for_all(plan_of):
    text = "trials = 3\n[grid]\nway = [{label = 'a', trace_offset = 5}, {label = 'b'}]"
    assert [draws(plan_of(text), cell)["trace_offset"] for cell in (0, 1)] == [[5] * 3, [0] * 3]


def test_devices_keep_their_distance_along_a_sequence(plan_of):
    text = "trials = 4\n[settings]\ndevices = 2\ndevice = {2 = {start-frame = 200}}\n"
    for rule, count in (("", 1), ("[draw]\nstart_frame = true", 4)):
        runs = [
            make_settings(options).each_device for options in plan_of(text + rule).runs.values()
        ]
        assert {second.start_frame - first.start_frame for first, second in runs} == {200}
        assert len({first.start_frame for first, _ in runs}) == count


def test_start_delays_are_drawn_on_request_and_more_devices_keep_the_earlier_ones(plan_of):
    text = "trials = 2\n[settings]\nstart_delay = 5\n[grid]\ndevices = [2, 64]\n"
    text += "[draw]\nstart_delay = 1"
    few, many, later, _ = (
        [own.start_delay for own in make_settings(options).each_device]
        for options in plan_of(text).runs.values()
    )
    assert few == many[:2] != later
    assert stats.kstest(many, "uniform", (5, 1)).pvalue > 0.01


def test_a_constant_rate_draws_no_offset_and_a_tiny_recording_keeps_its_frames(plan_of, tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "sequences/cases/dso-times", tmp_path / "tiny")
    drawn = draws(plan_of(GRID, "trace=1mbit", f"sequence={tmp_path / 'tiny'}"))
    assert drawn["trace_offset"] == drawn["start_frame"] == [0] * 6
