"""Stand-ins for the two SLAM objects, so that the protocol can be run for minutes in moments."""

import functools
from types import SimpleNamespace

import numpy as np

from netem.link import LinkSettings
from netem.sim import SimLink
from netem.trace import Trace
from slam_core.geometry import make_pose
from slam_core.protocol import compact, payloads, wire
from slam_core.protocol.reference_depths import REFERENCE_DEPTHS
from slam_core.selection import Graph, Selection, make_selector
from slam_core.sensors.camera import Camera
from slam_core.sensors.rig import Rig
from slam_device.offloading.keyframes import KeyframeDevice
from slam_device.slam import Inserted, Tracked
from slam_device.uplink.backlog import Backlog
from slam_device.uplink.keyframes import KeyframeSender
from slam_device.uplink.packing import CompactPacker
from slam_device.uplink.policies.adapter import policy_of
from slam_edge.serving.frame_worker import FrameWorker
from slam_edge.serving.server import EdgeServer
from slam_edge.serving.worker import MapWorker
from testbed.runners.assembly import make_estimator
from testbed.runners.feed import Feed
from testbed.runners.sim.event_loop import SimulatedDevice, Simulation

FRAME_S = 0.05
FRAMES_A_KEYFRAME = 5
FEATURES = 448
RIG = Rig(Camera(640, 480, 400.0, 400.0, 320.0, 240.0))


@functools.lru_cache(maxsize=64)
def keyframe_message(keyframe_id):
    """A camera at rest that loses a fifth of its landmarks from each keyframe to the next."""
    ids = FEATURES // 5 * keyframe_id + np.arange(FEATURES)
    return payloads.KeyframeMessage(
        keyframe_id=keyframe_id,
        time_s=keyframe_id * FRAMES_A_KEYFRAME * FRAME_S,
        map_id=0,
        gravity_aligned=False,
        pose=np.eye(4),
        motion=np.zeros(9),
        anchor_id=keyframe_id - 1,
        anchor_pose=np.eye(4),
        anchor_landmarks=np.zeros(REFERENCE_DEPTHS),
        anchor_distances=np.zeros(REFERENCE_DEPTHS),
        landmarks=ids,
        pixels=ids[:, None] * (7919, 104_729) % 45_000,
        shapes=ids % 256,
        distances=2.0 + ids % 7,
        descriptors=((ids[:, None] + np.arange(32)) % 251).astype(np.uint8),
        views=np.full(FEATURES, 5),
    )


def keyframe_payload(keyframe_id):
    return payloads.encode_keyframe(keyframe_message(keyframe_id))


KEYFRAME_BYTES = len(keyframe_payload(0))  # about 20,000


class FakeExport:
    """The uplink's view of a map in which at most `bound` keyframes are resident."""

    rig = RIG
    requests = SimpleNamespace(take_request=lambda: None)

    def __init__(self, bound=None):
        self.graph, self.keyframes, self.imu_samples = Graph(), [], 0
        self._bound = bound
        self.forget_edge()

    def keyframes_by_map(self):
        return {0: self.keyframes}

    def map_of(self, keyframe_id):
        return 0

    def pose_of(self, keyframe_id):
        return np.eye(4)

    def is_sent(self, keyframe_id):
        return keyframe_id in self._sent

    def mark_sent(self, keyframe_id):
        self._sent.add(keyframe_id)

    def features(self, keyframe_id):
        return keyframe_message(keyframe_id)

    def anchored(self, features):
        return features

    def take_evicted(self):
        count = len(self.keyframes) - self._bound if self._bound else 0
        gone = [self.keyframes.pop(0) for _ in range(count)]
        return [(each, None if each in self._sent else keyframe_message(each)) for each in gone]

    def take_imu(self):
        first, self._imu_taken = self._imu_taken, self.imu_samples
        samples = np.arange(first, self._imu_taken)[:, None] * np.eye(7)[0]
        return samples if len(samples) else None

    def forget_edge(self):
        self.corrections, self._sent, self._imu_taken = [], set(), 0

    def confirm_edge(self):
        """Its keyframes have no anchors."""


class FakeDeviceSlam:
    """Every fifth frame is a keyframe, and every frame brings one numbered IMU sample."""

    rig = RIG

    def __init__(self, bound=None):
        self.export = FakeExport(bound)
        self.frames, self.lateness, self._waiting = 0, [], []

    @property
    def corrections(self):
        """The numbers of those that came from the present edge."""
        return self.export.corrections

    def track(self, time_s, image, imu, second=None):
        keyframe_id, rest = divmod(self.frames, FRAMES_A_KEYFRAME)
        self.frames = self.export.imu_samples = self.frames + 1
        if not rest:
            self._waiting.append(Inserted(keyframe_id, time_s, KEYFRAME_BYTES))
        return Tracked(np.eye(4), "tracking", 99, None if rest else keyframe_id)

    def note_lateness(self, late_frames):
        self.lateness.append(late_frames)

    def insert_next(self):
        inserted = [self._waiting.pop(0) for _ in range(len(self._waiting))]
        for keyframe in inserted:
            earlier = self.export.keyframes[-5:]
            self.export.graph.set_weights(keyframe.keyframe_id, earlier, [50.0] * len(earlier))
            self.export.keyframes.append(keyframe.keyframe_id)
        return inserted

    def optimise_local(self):
        return Selection([])

    def apply_correction(self, correction):
        self.corrections.append(correction.loops[0, 0])
        return correction.keyframe_ids.tolist()


class FakeEdgeSlam:
    """Keeps all that it is given, repeats included, and fails on features that were changed."""

    has_news = is_asked = False

    def __init__(self):
        self.keyframes, self.imu, self.optimisations = [], [], []
        self.seen, self.described = set(), set()
        self._corrected = 0

    def give_submap(self):
        return None

    def take_calibration(self):
        return None

    def advice(self):
        return None

    def add_keyframe(self, message):
        ids, described = message.landmarks, message.landmarks[: len(message.descriptors)]
        assert (abs(message.pixels - ids[:, None] * (7919, 104_729) % 45_000) <= 5).all()
        assert (message.descriptors == (described[:, None] + np.arange(32)) % 251).all()
        self.keyframes.append(message.keyframe_id)
        self.described.update(described.tolist())
        self.seen.update(ids.tolist())

    def add_imu(self, samples):
        self.imu += samples[:, 0].round().tolist()

    def optimise(self, final=False):
        new, self._corrected = self.keyframes[self._corrected :], len(self.keyframes)
        self.optimisations.append(final)
        zeros = np.zeros((len(new), REFERENCE_DEPTHS))
        poses, number = np.tile(np.eye(4), (len(new), 1, 1)), len(self.optimisations) - 1
        columns = np.array(new), zeros[:, 0], zeros[:, 0], poses, zeros[:, :9], zeros, zeros
        return payloads.MapCorrection(*columns, [[number, 0]])


def fake_worker(name, rig, kind, *_):
    return MapWorker(name, FakeEdgeSlam(), 1.0, lambda: 0.0)


def fake_device(
    estimator,
    number=0,
    selector="drop-oldest",
    keyframe_bytes=0,
    fraction=1.0,
    *,
    encoding="plain",
    bound=None,
    policy=None,
):
    slam, packer = FakeDeviceSlam(bound), CompactPacker(RIG) if encoding == "compact" else None
    policy = policy or policy_of(make_selector(selector), keyframe_bytes, fraction)
    backlog = Backlog(slam.export, policy, keyframe_bytes, fraction, packer=packer)
    abilities = [wire.Topic.ADVICE.ability] + [compact.ABILITY] * bool(packer)
    hello = wire.encode_hello(f"device-{number + 1}", payloads.encode_rig(RIG), abilities)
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
