"""Whole runs with compact keyframes, down to links that carry few of them."""

from tests.testbed.test_accuracy import KITTI, assert_loops_are_true, run

OURS = ("--selector=coverage", "--encoding=compact")


def test_compact_keyframes_are_small_and_as_accurate(mh_05, tmp_path):
    device = run(mh_05, tmp_path, "--encoding=compact", "--trace=100mbit")
    assert device["keyframes"]["mean_bytes"] <= 5000 and device["link"]["sent_bps"] <= 8 * 20_000
    assert device["ate_m"]["final"] <= 0.052 and not device["refused_messages"]


def test_coverage_closes_the_demos_loop_with_few_of_its_keyframes(demo, tmp_path):
    options = ("--global-selector=coverage", "--encoding=compact", "--trace=25kbit")
    device = run(demo, tmp_path, *options, "--device-keyframes=20")
    assert device["keyframes"]["uploaded"] < device["keyframes"]["created"] / 2
    assert device["loops_closed"] >= 1


def test_coverage_closes_kittis_loop_at_25_kbit(data, tmp_path):
    device = run(data / KITTI, tmp_path, *OURS, "--trace=25kbit")
    assert device["loops_closed"] >= 1 and device["ate_m"]["final"] <= 4  # 40 m without
    assert_loops_are_true(device, tmp_path, 10.0)
