"""What a policy sees, what the uplink makes of its answers, and the two examples."""

from pathlib import Path

import numpy as np
import pytest

from adaptslam import Drop, Policy, Send, Sleep
from netem.trace import Trace
from slam_device.uplink import candidates
from testbed.results.energy import RADIOS, radio_energy_j
from testbed.runners.assembly.policies import make_policy
from testbed.settings.model import DeviceSettings
from tests.fake_slam import KEYFRAME_BYTES, delivered, fake_simulation, simulate, steps

EXAMPLES = Path(__file__).parents[3] / "examples"
AMPLE = Trace.constant(20e6)


def deciding(decide, **attributes):
    return type("Mine", (Policy,), {"decide": lambda _, state: decide(state), **attributes})()


def device_of(policy, trace=AMPLE, seconds=5, **options):
    return simulate(trace, seconds, policy=policy, **options).devices[0].device


def example(name, **arguments):
    return make_policy(DeviceSettings(policy=str(EXAMPLES / name), policy_arg=arguments), 0)


def test_a_policy_is_asked_in_every_window_and_obeyed_on_an_ample_link():
    asked_s = []

    def every_third(state):
        asked_s.append(state.now_s)
        return [Send(np.int64(each.id)) for each in state.waiting if each.id % 3 == 0]

    device = device_of(deciding(every_third))
    assert delivered(device) == list(range(0, 20, 3))
    assert asked_s == pytest.approx([window.time_s for window in device.uplink.windows])
    assert delivered(device_of(deciding(lambda state: []))) == []


@pytest.mark.parametrize("queue", [False, True])
def test_a_greedy_policy_stays_within_d_and_the_upload_fraction(queue):
    def greedy(state):
        state.window_bytes = 10**9
        return [Send(each.id, queue=queue) for each in state.waiting]

    device = device_of(deciding(greedy), Trace.constant(2e5), 10)
    assert all(window.sent_bits <= window.budget_bits for window in device.uplink.windows)
    assert 8 < len(delivered(device)) < 16
    assert (device.uplink.backlog.waiting() == 0) == queue
    assert len(delivered(device_of(deciding(greedy), fraction=0.25))) == 5


def test_the_state_shows_the_link_and_follows_each_action():
    seen = []

    def watching(state):
        for each in state.waiting:
            before, whole = state.budget_bytes, each.bytes
            yield Send(each.id, detail=0.5)
            assert each.bytes == pytest.approx(whole / 2, rel=0.05)
            assert state.budget_bytes == max(before - each.bytes, 0)
            assert state.sent[-1].id == each.id and 0 <= state.now_s - each.time_s <= 0.5
            assert each.stamp_s >= 1000 and each.pose.shape == (4, 4)
        seen.append((state.rate_bps, state.rtt_s, state.tracking, state.inliers))

    device_of(deciding(watching), Trace.constant(4e6), link={"rtt_ms": 60})
    rate_bps, rtt_s, *tracking = seen[15]
    assert rate_bps == pytest.approx(4e6, rel=0.15) and 0.06 <= rtt_s <= 0.1
    assert tracking == ["tracking", 99]


def test_the_load_is_the_share_of_the_last_second_that_the_cpu_was_busy():
    loads = {}
    policy = deciding(lambda state: loads.update({state.now_s: state.cpu_load}) or [])
    simulation = fake_simulation(AMPLE, 5, policy=policy)
    own = simulation.devices[0]
    own.device.busy_s = lambda: 0.6 * max(own.own_s - 2, 0)
    simulation.run(lambda: True)
    assert [loads[each] for each in (2.0, 2.5, 4.0)] == pytest.approx([0, 0.3, 0.6])


def test_dropped_keyframes_stop_waiting_and_a_full_store_keeps_what_the_policy_names(monkeypatch):
    device = device_of(deciding(lambda state: [Drop(each.id) for each in state.waiting]), bound=4)
    assert (device.uplink.keyframe_counts()["spared"], device.uplink.backlog.waiting()) == (20, 0)
    monkeypatch.setattr(candidates, "EVICTED_BYTES", 8 * KEYFRAME_BYTES)
    policy = deciding(lambda state: [], keep=lambda _, graph, run, count: run[:count])
    stored = device_of(policy, bound=4).uplink.backlog.candidates.evicted.ids()
    assert stored[:4] == [0, 1, 2, 3] and len(stored) < 16


@pytest.mark.parametrize(
    ("decide", "message"),
    [
        (lambda state: None, "returned None; return a list of Send"),
        (lambda state: Send(0), "returned Send"),
        (lambda state: state.waiting, "answered Keyframe(0), which is not Send"),
        (lambda state: [Send(each) for each in state.waiting], "gave Keyframe(0) as an id"),
        (lambda state: [Send(99)], "keyframe 99, which was never made"),
        (lambda state: [Send(0), Send(0)], "keyframe 0, which was already sent"),
        (lambda state: [Drop(0), Send(0)], "keyframe 0, which is no longer waiting"),
        (lambda state: [Send(0, detail=float("nan"))], "the detail nan"),
        (lambda state: [Send(0, detail=0)], "the detail 0"),
        (lambda state: [Send(0), Sleep()], "both Sleep and Send"),
        (lambda state: state.truth, f"at {__file__}, line"),
        (lambda state: (1 / 0 for _ in "a"), "ZeroDivisionError"),
    ],
)
def test_a_mistake_fails_the_device_with_a_message_that_names_it(decide, message):
    simulation = fake_simulation(AMPLE, 1, policy=deciding(decide))
    simulation.run(lambda: True)
    error = simulation.devices[0].error
    assert error.startswith("the policy Mine ") and message in error


def test_the_example_that_waits_learns_by_probes_when_the_link_is_fast():
    policy = example("wait_for_fast_link.py", mbps=5, patience_s=60)
    device = device_of(policy, steps((6, 1), (60, 20)), 12)
    sent_s = [record.sent_s for record in device.keyframes.values()]
    assert len(delivered(device)) == 48 and 6 <= min(sent_s) <= 7.5


def test_the_example_that_batches_lets_the_radio_sleep_and_still_delivers_all():
    def energy_j(device):
        keys = "time_s", "sent_bits", "received_bits"
        times_s, up, down = (np.array([getattr(w, k) for w in device.uplink.windows]) for k in keys)
        return radio_energy_j(RADIOS["wifi"], times_s, 0.25, up, down, np.full(len(up), 20e6))

    asleep = device_of(example("let_radio_sleep.py:LetRadioSleep", pause_s=5), seconds=12)
    silent = [window.sent_bits == 0 for window in asleep.uplink.windows]
    assert all(silent[:20]) and np.mean(silent) > 0.7 and len(delivered(asleep)) == 48
    of_bytes_j = RADIOS["wifi"].up_mw_per_mbps * 48 * KEYFRAME_BYTES * 8e-9  # the same either way
    awake_j = energy_j(device_of(None, seconds=12))
    assert energy_j(asleep) - of_bytes_j < 0.5 * (awake_j - of_bytes_j)
