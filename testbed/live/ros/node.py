"""The ROS 2 node: a session between the sensors' topics and those of its poses."""

import math
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from slam_core.arrays import Array
from testbed.errors import InputError
from testbed.live.ros.dds import Participant, message
from testbed.live.ros.frames import BASE_FROM_OPTICAL, Odometry, map_from_base
from testbed.live.ros.sensors import SensorTopics, Stamped
from testbed.live.session import LiveSession, Pose, commanded_session
from testbed.results.folder import check_folder_is_free
from testbed.runners.real_time.device_process import warm_up
from testbed.scoring.trajectory import quaternions_of
from testbed.settings.model import RunSettings
from testbed.system.interrupts import Stop, stop_on_signals
from testbed.system.progress import say

_TOPIC_SETTINGS = ("image_topic", "right_topic", "depth_topic", "imu_topic")
_POLL_S = 0.05
_QUIET_S = 3.0  # after which it says what it is waiting for
_PATH_POSES = 1000  # a longer path is thinned to half
_PATH_INTERVAL_S = 1.0
_REPEAT_S = 10.0  # between warnings of frames that were refused


class Names(NamedTuple):
    """What the node publishes under."""

    namespace: str
    map_frame: str
    odom_frame: str
    base_frame: str
    publishes_tf: bool


def run_node(
    settings: RunSettings, names: Names, name: str, edge: str, keys: Path | None
) -> dict[str, Any] | None:
    """Track until Ctrl-C or `frames`. Returns the summary, or None if no frame came."""
    own = settings.of_device(1)
    check_folder_is_free(settings.out)
    participant = Participant()
    outputs = _Outputs(participant, names)
    warm_up(own, say)
    sensors = SensorTopics(participant, own)
    with ExitStack() as stack:
        node = _Node(participant, sensors, outputs, stack.enter_context(stop_on_signals()))
        say(f"Subscribed to {', '.join(sensors.topics)}.")
        while (calibration := sensors.calibration()) is None:
            if not node.wait():
                return None
        opening = commanded_session(settings, calibration, name, edge, keys, _TOPIC_SETTINGS)
        session = stack.enter_context(opening)
        node.follow(session, own.frames)
    return session.summary


class _Node:
    def __init__(
        self, participant: Participant, sensors: SensorTopics, outputs: "_Outputs", stop: Stop
    ) -> None:
        self._participant, self._sensors, self._outputs = participant, sensors, outputs
        self._stop = stop
        self._tracked_s, self._warned_s = time.monotonic(), -math.inf
        self._said: set[str] = set()

    def wait(self, timeout_s: float = _POLL_S) -> bool:
        """Take in new messages; False once the node is to stop."""
        self._participant.wait(timeout_s)
        self._sensors.poll()
        missing = self._sensors.missing
        if time.monotonic() > self._tracked_s + _QUIET_S and missing not in self._said:
            self._said.add(missing)
            say(f"Waiting for {missing}.")
        return not self._stop.requested

    def follow(self, session: LiveSession, frames: int | None) -> None:
        timeout_s = 0.0
        while session.frame_count != frames and self.wait(timeout_s):
            ready = self._sensors.next_frame()
            timeout_s = 0.0 if ready else _POLL_S
            if ready is not None:
                self._take(session, *ready)

    def _take(
        self, session: LiveSession, first: Stamped, second: Stamped | None, is_dropped: bool
    ) -> None:
        if is_dropped:
            with suppress(InputError):
                session.drop(first.time_s, first.arrived_s)
            return
        try:
            arguments = self._sensors.arguments(first, second)
            pose = session.track(first.time_s, **arguments, arrived_s=first.arrived_s)
        except InputError as error:
            if not session.frame_count:
                raise
            if time.monotonic() > self._warned_s + _REPEAT_S:
                self._warned_s = time.monotonic()
                say(f"warning: a frame is left out: {error}")
            return
        self._tracked_s = time.monotonic()
        self._said.clear()
        header = first.message.header
        placed = self._sensors.transforms.between(self._outputs.names.base_frame, header.frame_id)
        self._outputs.publish(header.stamp, pose, session, placed)


class _Outputs:
    def __init__(self, participant: Participant, names: Names) -> None:
        self.names = names
        space = f"/{names.namespace.strip('/')}".rstrip("/")
        self._pose = participant.publisher(f"{space}/pose", "geometry_msgs/PoseStamped", 10)
        self._path = participant.publisher(f"{space}/path", "nav_msgs/Path", 1)
        self._tf = None
        if names.publishes_tf:
            self._tf = participant.publisher("/tf", "tf2_msgs/TFMessage", 100)
        self._odometry = Odometry()
        self._world: tuple[int, bool] | None = None
        self._has_jumped = False
        self._poses: list[Any] = []
        self._count, self._stride, self._path_s = 0, 1, -math.inf

    def publish(self, stamp: Any, pose: Pose, session: LiveSession, placed: Array | None) -> None:
        """`placed` is `base_from_camera`, if `/tf_static` has it."""
        self._has_jumped |= pose.jump > 0
        if pose.matrix is None or pose.state != "tracking":
            return
        if (world := (pose.world, placed is None)) != self._world:
            self._world, self._has_jumped = world, True
            self._poses, self._count, self._stride = [], 0, 1
        base = map_from_base(pose, session.rig, BASE_FROM_OPTICAL if placed is None else placed)
        odom_from_base = self._odometry.update(pose.time_s, base, self._has_jumped)
        self._has_jumped = False

        poses = np.stack([base, self._odometry.map_from_odom, odom_from_base])
        in_map, to_odom, to_base = zip(
            poses[:, :3, 3].tolist(),
            (message("geometry_msgs/Quaternion", *x) for x in quaternions_of(poses[:, :3, :3])),
            strict=True,
        )
        names, header = self.names, message("std_msgs/Header", stamp, self.names.map_frame)
        body = message("geometry_msgs/Pose", message("geometry_msgs/Point", *in_map[0]), in_map[1])
        if self._tf is not None:
            self._tf.publish(
                [
                    _transform(stamp, names.map_frame, names.odom_frame, *to_odom),
                    _transform(stamp, names.odom_frame, names.base_frame, *to_base),
                ]
            )
        self._pose.publish(header, body)
        self._extend_path(pose.time_s, header, message("geometry_msgs/PoseStamped", header, body))

    def _extend_path(self, time_s: float, header: Any, pose: Any) -> None:
        if time_s >= self._path_s + _PATH_INTERVAL_S and self._path.has_subscribers:
            self._path_s = time_s
            self._path.publish(header, [*self._poses, pose])
        if self._count % self._stride == 0:
            self._poses.append(pose)
        self._count += 1
        if len(self._poses) >= _PATH_POSES:
            self._poses, self._stride = self._poses[::2], 2 * self._stride


def _transform(stamp: Any, parent: str, child: str, position: list[float], rotation: Any) -> Any:
    translation = message("geometry_msgs/Vector3", *position)
    transform = message("geometry_msgs/Transform", translation, rotation)
    header = message("std_msgs/Header", stamp, parent)
    return message("geometry_msgs/TransformStamped", header, child, transform)
