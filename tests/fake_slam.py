"""Stand-ins for the two SLAM objects, so that the protocol can be run for minutes in moments."""

import struct
from types import SimpleNamespace

import numpy as np

from netem.link import LinkSettings
from netem.sim import SimLink
from netem.trace import Trace
from slam_core.errors import MessageError
from slam_core.geometry import make_pose
from slam_core.protocol import wire
from slam_core.selection import Graph, Selection, make_selector
from slam_device.offloading.keyframes import KeyframeDevice
from slam_device.slam import Tracked
from slam_device.uplink.backlog import Backlog
from slam_device.uplink.keyframes import KeyframeSender
from slam_edge.serving.frame_worker import FrameWorker
from slam_edge.serving.server import EdgeServer
from slam_edge.serving.worker import MapWorker
from testbed.runners.assembly import make_estimator
from testbed.runners.feed import Feed
from testbed.runners.sim.event_loop import SimulatedDevice, Simulation

FRAME_S = 0.05
FRAMES_A_KEYFRAME = 5
KEYFRAME_BYTES = 20_000


def keyframe_payload(keyframe_id, size=KEYFRAME_BYTES):
    return struct.pack("<I", keyframe_id) + np.random.default_rng(keyframe_id).bytes(size - 4)


class FakeDeviceSlam:
    """Every fifth frame is a keyframe, and every frame brings one numbered IMU sample."""

    def __init__(self):
        self.graph = Graph()
        self.corrections = []
        self.frames = 0
        self._waiting, self._keyframes, self._imu_taken = [], [], 0

    def track(self, time_s, image, imu, second=None):
        keyframe_id, rest = divmod(self.frames, FRAMES_A_KEYFRAME)
        self.frames += 1
        if not rest:
            self._waiting.append(SimpleNamespace(keyframe_id=keyframe_id, time_s=time_s))
        return Tracked(np.eye(4), "tracking", 99, None if rest else keyframe_id)

    def insert_next(self):
        inserted = [self._waiting.pop(0) for _ in range(len(self._waiting))]
        for keyframe in inserted:
            earlier = self._keyframes[-5:]
            self.graph.set_weights(keyframe.keyframe_id, earlier, [50.0] * len(earlier))
            self._keyframes.append(keyframe.keyframe_id)
        return inserted

    def optimise_local(self):
        return Selection([])

    def keyframes_by_map(self):
        return {0: self._keyframes}

    def keyframe_size(self, keyframe_id):
        return KEYFRAME_BYTES

    def encode_keyframe(self, keyframe_id, detail=1.0):
        return keyframe_payload(keyframe_id)

    def take_imu(self):
        first, self._imu_taken = self._imu_taken, self.frames
        return np.arange(first, self._imu_taken, dtype="<u4").tobytes() or None

    def apply_correction(self, payload):
        number, *keyframe_ids = np.frombuffer(payload, "<u4").tolist()
        self.corrections.append(number)
        return keyframe_ids

    def forget_edge(self):
        self._imu_taken = 0
        self.corrections = []


class FakeEdgeSlam:
    """Keeps all that it is given, repeats included, and refuses bytes that were changed."""

    def __init__(self):
        self.keyframes, self.imu, self.optimisations = [], [], []
        self._corrected = 0

    def add_keyframe(self, payload):
        keyframe_id = int.from_bytes(payload[:4], "little")
        if payload != keyframe_payload(keyframe_id):
            raise MessageError("not a keyframe")
        self.keyframes.append(keyframe_id)

    def add_imu(self, payload):
        self.imu += np.frombuffer(payload, "<u4").tolist()

    def optimise(self, final=False):
        new, self._corrected = self.keyframes[self._corrected :], len(self.keyframes)
        self.optimisations.append(final)
        return np.array([len(self.optimisations) - 1, *new], "<u4").tobytes()


def fake_worker(name, rig, kind, *_):
    return MapWorker(name, FakeEdgeSlam(), 1.0, lambda: 0.0)


def fake_device(estimator, number=0, selector="drop-oldest", keyframe_bytes=0, fraction=1.0):
    slam = FakeDeviceSlam()
    backlog = Backlog(slam, make_selector(selector), keyframe_bytes, fraction)
    hello = wire.encode_hello(f"device-{number + 1}", b"rig")
    return KeyframeDevice(
        slam, KeyframeSender(hello, number, backlog, estimator, 0.25), lambda: 0.0
    )


def fake_feed(device, seconds):
    times_s = 1000 + FRAME_S * np.arange(round(seconds / FRAME_S))
    sequence = SimpleNamespace(
        times_s=times_s, image=lambda index: b"", second=lambda index: None, imu=None
    )
    return Feed(sequence, device, None, virtual_clock=True)


def steps(*seconds_and_mbps):
    """A trace from (seconds, Mbit/s) pairs."""
    seconds, mbps = zip(*seconds_and_mbps, strict=True)
    return Trace("steps", np.cumsum([0.0, *seconds]), np.array(mbps) * 1e6)


def fake_simulation(trace, seconds, *, devices=1, estimator="burst", link=None, **device_options):
    """Devices behind one link, not yet run."""
    shared = SimLink(LinkSettings(trace, **(link or {})), seed=1)
    simulated = []
    for number in range(devices):
        device = fake_device(make_estimator(estimator, trace, devices), number, **device_options)
        simulated.append(SimulatedDevice(device, fake_feed(device, seconds), shared.connect()))
    return Simulation(simulated, EdgeServer(1, fake_worker))


def simulate(*arguments, **options):
    simulation = fake_simulation(*arguments, **options)
    simulation.run(lambda: True)
    assert [each.error for each in simulation.devices] == [None] * len(simulation.devices)
    return simulation


def delivered(device):
    """The keyframes that the device counts as delivered."""
    records = device.uplink.backlog.records
    return [key for key, record in records.items() if record.arrived_edge_clock_s is not None]


def estimate_errors(device, trace):
    """The relative error of each window's estimate, where the link was up."""
    windows = device.uplink.windows
    capacities_bps = [trace.mean_between(each.time_s, each.time_s + 0.25) for each in windows]
    return [
        abs(window.estimate_bps / capacity_bps - 1)
        for window, capacity_bps in zip(windows, capacities_bps, strict=True)
        if capacity_bps
    ]


class FakeWholeSlam:
    """An edge's tracker for a camera that moves along x at 1 m/s."""

    def __init__(self):
        self.times_s, self.imu_times_s = [], []
        self.global_map = fake_worker("whole", b"", None)

    def track(self, time_s, image, imu, second):
        self.times_s.append(time_s)
        self.imu_times_s += [] if imu is None else imu[:, 0].tolist()
        return Tracked(make_pose(np.eye(3), np.array([time_s, 0, 0])), "tracking", 99, None)

    def map(self, now_s):
        return bool(self.global_map.take_results())

    def end_sequence(self, now_s):
        self.global_map.ended = True

    def is_finished(self, now_s):
        return self.global_map.finished

    def trajectories(self):
        poses = np.tile(np.eye(4), (len(self.times_s), 1, 1))
        return SimpleNamespace(final=(np.array(self.times_s), poses))

    def statistics(self):
        return {"maps": 1}


class FakeCodec:
    """Meets its target exactly, between the sizes of its worst and its best quality."""

    LEAST_BYTES, MOST_BYTES = 5000, 70_000

    def encode(self, image, second, target_bytes):
        self.is_at_best = target_bytes >= self.MOST_BYTES
        return bytes(int(np.clip(target_bytes, self.LEAST_BYTES, self.MOST_BYTES))), b""

    def decode(self, first, second):
        return first, None


def fake_frame_worker(name, setup, kind, *_):
    whole = FakeWholeSlam()
    worker = FrameWorker(name, whole, whole.global_map, FakeCodec(), lambda: 0.0)
    worker.whole = whole
    return worker
