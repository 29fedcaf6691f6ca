import threading
import time

import pytest

from slam_device.offloading.none import LoneDevice
from slam_device.uplink.estimators import BurstEstimator
from testbed.runners.feed import CAMERA_BUFFER_FRAMES
from testbed.runners.real_time import sockets
from testbed.runners.real_time.device_loop import RealTimeDevice, play
from testbed.system.interrupts import Stop
from tests.fake_slam import FakeDeviceSlam, fake_device, fake_feed, fake_worker


@pytest.fixture
def socket():
    with (
        sockets.edge_socket("127.0.0.1:0", None) as edge,
        sockets.device_socket(edge.last_endpoint.decode(), None) as device,
    ):
        yield device


def run(device, feed, socket=None, keep_up=lambda now_s: None, late_s=0, stop=None):
    loop = RealTimeDevice(device, feed, socket, time.monotonic() - late_s, stop or Stop())
    with loop.running(keep_up, lambda job, now_s: None):
        play(feed, loop)


def test_a_device_that_is_behind_drops_all_but_the_buffered_frames(socket):
    device, stop = fake_device(BurstEstimator(1)), Stop()
    feed = fake_feed(device, 2)

    def stop_at_the_end(now_s):
        stop.requested = feed.is_over

    run(device, feed, socket, stop_at_the_end, 5, stop)
    states = [record.state for record in feed.records]
    assert states == ["dropped"] * (40 - CAMERA_BUFFER_FRAMES) + ["tracking"] * CAMERA_BUFFER_FRAMES
    assert all(record.latency_s > 3 for record in feed.records[-CAMERA_BUFFER_FRAMES:])
    assert len(device.slam.lateness) == CAMERA_BUFFER_FRAMES and min(device.slam.lateness) > 60


@pytest.mark.parametrize("method", ["track", "optimise_local"])
def test_an_error_in_either_thread_ends_both(socket, method):
    device = fake_device(BurstEstimator(1))
    feed = fake_feed(device, 600)
    setattr(device.slam, method, lambda *arguments: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        run(device, feed, socket)
    assert not feed.is_over


def lone_device(optimise):
    global_map = fake_worker("phone", b"", None)
    global_map.slam.optimise = optimise
    return LoneDevice(FakeDeviceSlam(), global_map, lambda: 0.0), global_map


def test_tracking_and_local_mapping_go_on_while_the_devices_own_global_map_is_busy():
    is_mapped = threading.Event()
    device, global_map = lone_device(lambda final: None if is_mapped.wait(60) else 1 / 0)
    feed = fake_feed(device, 1)

    def release_at_the_end(now_s):
        if global_map.ended:
            is_mapped.set()

    run(device, feed, keep_up=release_at_the_end)
    assert is_mapped.is_set() and feed.is_over and device.has_final_correction
    assert global_map.slam.keyframes == list(device.keyframes) != []


def test_an_error_in_the_devices_own_global_map_ends_the_run():
    device, _ = lone_device(lambda final: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        run(device, fake_feed(device, 600))
