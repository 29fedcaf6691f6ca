"""Readings and slots, on a chain of keyframes in which each shares less with the older ones."""

from typing import get_args

import numpy as np
import pytest

from slam_core.selection import Selector, make_selector
from slam_core.selection.methods.adaptslam import AdaptSlam
from slam_core.selection.readings import READINGS
from slam_device.slam import Inserted
from slam_device.uplink.backlog import Backlog
from slam_device.uplink.policies.adapter import policy_of
from slam_device.uplink.policy import Conditions
from slam_device.uplink.stream import Stream
from testbed.settings.model import DeviceSettings
from tests.fake_slam import KEYFRAME_BYTES, FakeDeviceSlam

WINDOW_S = 0.25
A_WINDOW = 2  # keyframes made
QUARTER = (KEYFRAME_BYTES + 100) // 2  # the room in a window of a link that carries one in four


class Watched(AdaptSlam):
    """The paper's selector, and the problems that its search was set."""

    def __init__(self):
        super().__init__()
        self.problems = []

    def select_global(self, graph, on_edge, candidates, budget):
        self.problems.append((sorted(on_edge), sorted(candidates), budget))
        return super().select_global(graph, on_edge, candidates, budget)


def upload(selector, rooms_bytes, reading="slot", slot_s=2.0, reach=20):
    """Make keyframes through windows of these sizes; returns the window in which each went."""
    slam, stream, made = FakeDeviceSlam(), Stream(), []
    slam.export.keyframes_by_map = lambda: {0: made}
    backlog = Backlog(slam.export, policy_of(selector, reading=reading, slot_s=slot_s))
    for window, room_bytes in enumerate(rooms_bytes):
        now_s = window * WINDOW_S
        for keyframe in range(len(made), len(made) + A_WINDOW):
            earlier = made[-reach:]
            slam.export.graph.set_weights(
                keyframe, earlier, [300 * 0.8 ** (keyframe - k) for k in earlier]
            )
            made.append(keyframe)
            backlog.add(Inserted(keyframe, now_s, KEYFRAME_BYTES), now_s)
        backlog.fill(stream, room_bytes, now_s, Conditions())
        stream.cut(min(room_bytes, stream.waiting_bytes))
    sent_s = {keyframe: record.sent_s for keyframe, record in backlog.records.items()}
    return {k: round(time_s / WINDOW_S) for k, time_s in sent_s.items() if time_s is not None}


def widest_gap(sent, windows):
    return np.diff([0, *sorted(sent), A_WINDOW * windows]).max()


def test_the_settings_offer_every_reading():
    assert set(get_args(DeviceSettings.model_fields["reading"].annotation)) == set(READINGS)


@pytest.mark.parametrize("reading", ["slot", "newest"])
@pytest.mark.parametrize("name", ["adaptslam", "random", "drop-oldest", "orbbuf", "uniform"])
def test_every_selector_keeps_up_with_the_camera_and_fills_the_link(name, reading):
    sent = upload(make_selector(name), [QUARTER] * 160, reading)
    assert len(sent) in (80, 81)
    assert widest_gap(sent, 160) <= 2 * 16  # a slot has 16 keyframes


@pytest.mark.parametrize(("slot_s", "budget"), [(0, 1), (2, 4), (4, 8)])
def test_the_budget_is_what_a_slot_carries(slot_s, budget):
    selector = Watched()
    upload(selector, [QUARTER] * 160, slot_s=slot_s)
    for _, candidates, given in selector.problems[-5:]:
        assert given == budget and len(candidates) == pytest.approx(4 * budget, abs=2)


@pytest.mark.parametrize(
    ("reading", "edge_kept", "newest_kept", "all_offered"),
    [
        ("backlog", True, False, True),
        ("anchored", True, True, True),
        ("newest", False, True, True),
        ("slot", True, False, False),
    ],
)
def test_a_reading_decides_what_is_kept_and_offered(reading, edge_kept, newest_kept, all_offered):
    selector = Watched()
    sent = upload(selector, [QUARTER] * 60, reading)
    kept, candidates, _ = selector.problems[-1]
    newest = max(kept + candidates)
    on_edge = {keyframe for keyframe, window in sent.items() if window < newest // A_WINDOW}
    assert set(kept) == (on_edge if edge_kept else set()) | ({newest} if newest_kept else set())
    assert (set(candidates) | {newest} == set(range(newest + 1)) - on_edge) == all_offered


@pytest.mark.parametrize("reading", READINGS)
def test_an_ample_link_waits_for_no_slot_and_no_selector(reading):
    selector = Watched()
    sent = upload(selector, [10**6] * 20, reading)
    assert sent == {keyframe: keyframe // A_WINDOW for keyframe in range(40)}
    assert not selector.problems


def test_spare_budget_goes_to_what_was_passed_over_and_the_new_come_first():
    sent = upload(make_selector("adaptslam"), [QUARTER] * 40 + [6 * QUARTER] * 100)
    assert set(range(260)) <= set(sent)
    assert all(sent[keyframe] - keyframe // A_WINDOW <= 16 for keyframe in range(120, 260))


def test_uploads_go_on_when_a_slot_shares_nothing_with_the_edge():
    sent = upload(make_selector("adaptslam"), [QUARTER] * 160, reach=3)
    assert len(sent) in (80, 81) and widest_gap(sent, 160) <= 2 * 16


def test_a_choice_made_before_an_outage_does_not_outlast_its_slot():
    rooms_bytes = [QUARTER] * 42 + [0] * 40 + [QUARTER] * 8
    sent = upload(make_selector("drop-oldest"), rooms_bytes, "backlog")
    assert min(keyframe for keyframe, window in sent.items() if window >= 82) >= 160


@pytest.mark.parametrize("name", ["adaptslam", "random", "drop-oldest"])
def test_the_slots_of_an_outage_each_get_a_keyframe_and_the_edge_catches_up(name):
    sent = upload(make_selector(name), [QUARTER] * 40 + [0] * 60 + [QUARTER] * 60)
    assert widest_gap(sent, 160) <= 2 * 20  # the outage lasts for 120 keyframes


def test_a_link_slower_than_a_keyframe_a_slot_keeps_up_too():
    sent = upload(make_selector("adaptslam"), [QUARTER // 8] * 400, slot_s=1)
    assert len(sent) in (25, 26) and widest_gap(sent, 400) <= 3 * 32  # one in 32 goes


def test_a_selector_of_the_whole_backlog_is_given_it_under_any_reading():
    assert list(upload(make_selector("full"), [QUARTER] * 40, "newest")) == list(range(21))


@pytest.mark.parametrize("reading", READINGS)
@pytest.mark.parametrize("name", ["adaptslam", "brute-force", "random"])
def test_a_link_that_recovers_is_kept_full_until_the_backlog_has_gone(name, reading):
    sent = upload(make_selector(name), [QUARTER] * 40 + [6 * QUARTER] * 80, reading, 1.0, reach=8)
    assert set(range(225)) <= set(sent)


def test_by_default_a_plug_in_is_told_of_the_edges_map_and_the_whole_backlog():
    class Oldest(Selector):
        def choose(self, graph, kept, candidates, budget):
            assert kept + candidates == list(range(candidates[-1] + 1))
            return candidates[:budget]

    assert list(upload(Oldest(), [QUARTER] * 40, DeviceSettings().reading)) == list(range(21))


def test_coverage_lets_a_keyframe_ripen_only_while_older_ones_wait():
    selector = make_selector("coverage")
    selector.takes_requests = False  # the stand-in has no descriptors to find revisits by
    slow = upload(selector, [QUARTER // 4] * 60)
    newer = [A_WINDOW * (window + 1) - 1 - keyframe for keyframe, window in slow.items() if window]
    assert len(newer) > 5 and min(newer) >= selector.unripe_keyframes
    ample = upload(selector, [20 * QUARTER] * 10)
    assert ample == {keyframe: keyframe // A_WINDOW for keyframe in range(20)}
