"""`--offload auto` on the demo, whose loop closes in its last four seconds."""

import gc

import numpy as np
import pytest

import adaptslam
from slam_device.offloading.auto import is_new_loop
from slam_edge.mapping.global_map import GlobalMap
from testbed.experiment.run import run_experiment
from testbed.runners.assembly.device import _most_evicted
from testbed.settings.model import DeviceSettings, make_settings


def run(out, **options):
    values = {"network": "sim", "offload": "auto", "out": str(out)} | options
    summary = run_experiment(make_settings(values), check_footage=False)
    assert summary["status"] == "complete" and (out / "report.html").is_file()
    return summary["devices"][0], adaptslam.load_run(out).devices[0].windows


def link(folder, dead_s):
    rows = (f"{end} {0 if dead_s[0] < end <= dead_s[1] else 10}\n" for end in range(200))
    (path := folder / "link.txt").write_text("".join(rows))
    return str(path)


def test_on_a_dead_link_the_device_closes_the_loop_with_a_store_that_overflows(demo, tmp_path):
    device, _ = run(tmp_path, trace="8bit", device_keyframes=12)
    assert device["keyframes"]["uploaded"] == 0 and device["loops_closed"] == 1
    assert device["ate_m"]["final"] < 0.003 and device["slam"]["takeovers"] == 1
    assert 24 <= len(np.load(tmp_path / "device-1/own/map.npz")["keyframe_ids"]) <= 48


def test_the_edge_takes_over_again_after_an_outage(demo, tmp_path):
    device, windows = run(tmp_path / "run", trace=link(tmp_path, (2, 9)))
    on_device = np.flatnonzero(windows["maps_itself"])
    assert len(on_device) == np.ptp(on_device) + 1 and 5 < windows["time_s"][on_device[0]] < 9
    assert not device["slam"]["maps_itself"] and device["loops_closed"] == 1
    assert device["ate_m"]["final"] == pytest.approx(device["ate_m"]["edge"], rel=0.25)
    assert windows["compact_keyframes"].sum() > 0 and not windows["compact_keyframes"][-12:].any()


def test_a_loop_that_both_sides_find_counts_once_when_the_radio_sleeps(demo, tmp_path):
    device, windows = run(tmp_path, trace="20mbit", favour="energy")
    assert not windows["sent_bits"][:78].any()
    (loop_s,) = device["slam"]["own_loops"]
    assert device["ate_m"]["edge"] < 0.003  # so the edge has the loop too
    assert not is_new_loop([loop_s[1] + 1, loop_s[0]], [loop_s]) and is_new_loop([1, 30], [loop_s])
    assert device["loops_closed"] == 1 and not device["slam"]["maps_itself"]


def test_a_good_link_or_a_slow_processor_leaves_it_the_split(demo, tmp_path):
    device, windows = run(tmp_path / "good", trace="20mbit", frames=160)
    assert device["slam"]["takeovers"] == 0 == windows["compact_keyframes"].sum()
    slow = {"trace": "8bit", "frames": 160, "device_profile": "pi4", "cpu": 0.35}
    device, windows = run(tmp_path / "slow", **slow)
    assert not windows["maps_itself"].any() and device["slam"]["maps_itself"]
    split, _ = run(tmp_path / "split", offload="keyframes", **slow)
    assert 0 < device["dropped_frames"] == split["dropped_frames"]


def test_a_slow_processor_does_not_code_its_backlog_after_an_outage(demo, tmp_path):
    slow = {"trace": link(tmp_path, (1, 7)), "frames": 220, "device_profile": "pi4", "cpu": 0.4}
    device, windows = run(tmp_path / "auto", **slow)
    split, _ = run(tmp_path / "split", offload="keyframes", **slow)
    assert windows["sent_keyframes"].max() > 5 and not windows["compact_keyframes"].any()
    assert device["dropped_frames"] <= split["dropped_frames"]


def test_two_devices_end_in_one_map_after_an_outage(demo, tmp_path):
    options = {"devices": 2, "shared_map": True, "frames": 330, "device": {2: {"start_frame": 70}}}
    run(tmp_path / "run", trace=link(tmp_path, (1, 8)), **options)
    summary = adaptslam.load_run(tmp_path / "run").summary
    assert summary["joint"]["maps"] == 1 and summary["joint"]["ate_m"] < 0.003
    for device in summary["devices"]:
        assert device["slam"]["takeovers"] == 1 and not device["slam"]["maps_itself"]


def test_a_map_that_is_built_again_leaves_no_garbage(demo, tmp_path):
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        run(tmp_path, trace="8bit", device_keyframes=8)
        gc.collect()
        # The edge's map and the device's last may be part of the finished run's own cycles.
        assert sum(isinstance(each, GlobalMap) for each in gc.garbage) <= 2
    finally:
        gc.set_debug(0)
        gc.garbage.clear()


def test_a_memory_limit_shrinks_the_store():
    limits = None, 1000, 400, 200
    stored = [_most_evicted(DeviceSettings(memory_mb=each)) for each in limits]
    assert stored == [600, 600, 177, 2]
