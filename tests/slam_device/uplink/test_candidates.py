from dataclasses import replace

import numpy as np
import pytest

from netem.trace import Trace
from slam_device.uplink import candidates
from slam_device.uplink.candidates import EvictedKeyframes
from slam_device.uplink.packing import with_features
from slam_edge.serving.server import EdgeServer
from tests.fake_slam import (
    KEYFRAME_BYTES,
    fake_simulation,
    fake_worker,
    keyframe_message,
    simulate,
    steps,
)
from tests.slam_device.uplink.test_uplink import assert_agreement, parts

OUTAGE = steps((2, 40), (12, 0), (60, 40))


def test_an_evicted_keyframe_comes_back_with_its_located_features():
    evicted, whole = EvictedKeyframes(), keyframe_message(3)
    located = len(whole.distances) // 2
    whole = replace(whole, distances=whole.distances * (np.arange(len(whole.distances)) < located))
    evicted.put(whole)
    assert evicted.ids() == [3] and evicted.bytes < 0.6 * KEYFRAME_BYTES
    message = with_features(whole, np.arange(located), located)
    back = evicted.features(3)
    evicted.drop(3)
    assert (back.landmarks == message.landmarks).all() and (back.views == message.views).all()
    assert (back.descriptors == message.descriptors).all()
    assert np.allclose(back.distances, message.distances, rtol=0.004)
    assert evicted.bytes == 0 and 3 not in evicted


@pytest.mark.parametrize("encoding", ["plain", "compact"])
def test_keyframes_that_left_the_map_in_an_outage_still_go(encoding):
    simulation = simulate(OUTAGE, 16, bound=8, encoding=encoding)
    assert_agreement(simulation)
    device, edge = parts(simulation)
    assert sorted(edge.keyframes) == list(range(64)) and edge.described == edge.seen
    assert device.uplink.keyframe_counts()["dropped"] == 0
    assert len(
        device.uplink.backlog.candidates.sent()
    ) <= 9 and not device.slam.export.graph.neighbours(30)


@pytest.mark.parametrize("selector", ["adaptslam", "coverage", "uniform"])
def test_a_full_store_drops_keyframes_all_along_the_outage_and_counts_them(selector, monkeypatch):
    monkeypatch.setattr(candidates, "EVICTED_BYTES", 29.5 * KEYFRAME_BYTES)
    simulation = fake_simulation(OUTAGE, 16, bound=8, selector=selector)
    evicted, sizes = simulation.devices[0].device.uplink.backlog.candidates.evicted, []
    simulation.run(lambda: sizes.append(evicted.bytes) is None)
    assert_agreement(simulation)
    device, edge = parts(simulation)
    assert 24 * KEYFRAME_BYTES < max(sizes) <= candidates.EVICTED_BYTES
    assert 0 < device.uplink.keyframe_counts()["dropped"] == 64 - len(edge.keyframes)
    assert np.diff(sorted(edge.keyframes)).max() <= 12


def test_a_compact_stream_begins_afresh_for_an_edge_that_restarts():
    simulation = fake_simulation(Trace.constant(40e6), 6, encoding="compact", link={"rtt_ms": 40})
    simulation.run(lambda: simulation.now_s < 3)
    simulation.server = EdgeServer(2, fake_worker)
    simulation.run(lambda: True)
    assert_agreement(simulation)
    _, edge = parts(simulation)
    assert len(edge.keyframes) == 24 and edge.described == edge.seen and len(edge.imu) == 120
