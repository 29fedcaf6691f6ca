"""Wires a device: its SLAM and its uplink, for each way to offload."""

import functools
import math
import os
import time
from typing import TYPE_CHECKING

from slam_core.protocol import compact, wire
from slam_core.protocol.frames import Request, TrackerSettings, encode_request
from slam_core.protocol.payloads import encode_rig
from slam_device.uplink.estimators import MEASURING_ESTIMATORS, Estimator
from testbed.runners.assembly.lone import device_slam, lone_device, standby_worker
from testbed.runners.stopwatch import stopwatch

if TYPE_CHECKING:
    from slam_core.sensors.rig import Rig
    from slam_device.device import Device
    from slam_device.offloading.connected import ConnectedDevice
    from testbed.settings.model import DeviceSettings, RunSettings

# By which a run tells a device's process its CPU limit, in cores of this machine.
CORES_VARIABLE = "ADAPTSLAM_CORES"
# What a device takes, and what a keyframe adds while a standby map of one place is optimised whole.
_DEVICE_MB, _STANDBY_KEYFRAME_MB = 230, 0.45


def make_device(
    name: str, settings: "RunSettings", number: int, rig: "Rig", estimator: Estimator, session: int
) -> "Device":
    """Device `number` of a run, counted from 1, with an empty map."""
    own, seed = settings.of_device(number), settings.seed + number - 1
    tracking = TrackerSettings(own.selectors[0], *own.local_map, seed)
    if own.offload == "none":
        return lone_device(
            name,
            rig,
            tracking,
            settings.edge_interval,
            settings.seed,
            own.device_keyframes,
            refines=own.refine_calibration,
        )[0]

    device = (
        _thin_device(name, own, Request(rig, own.codec, tracking), estimator, session)
        if own.offload == "frames"
        else _keyframe_device(name, own, rig, tracking, estimator, session)
    )
    for other, make in MEASURING_ESTIMATORS.items():
        if other != own.estimator:
            device.uplink.compared[other] = make()
    return device


def _keyframe_device(
    name: str,
    own: "DeviceSettings",
    rig: "Rig",
    tracking: TrackerSettings,
    estimator: Estimator,
    session: int,
) -> "ConnectedDevice":
    from slam_device.offloading.keyframes import KeyframeDevice
    from slam_device.uplink.backlog import Backlog
    from slam_device.uplink.keyframes import KeyframeSender
    from slam_device.uplink.packing import CompactPacker, Packer
    from slam_device.uplink.policies.adaptive import AdaptivePolicy
    from testbed.runners.assembly.policies import make_policy

    slam = device_slam(rig, tracking, own.device_keyframes)
    policy = make_policy(own, tracking.seed)
    is_auto = own.offload == "auto"
    is_compact = own.encoding == "compact" or is_auto
    if is_auto:
        policy = AdaptivePolicy(policy, own.encoding == "plain", own.favour == "energy")
    limits = own.keyframe_bytes, own.upload_fraction
    packer = CompactPacker(rig) if is_compact else Packer()
    backlog = Backlog(slam.export, policy, *limits, packer=packer, seed=tracking.seed)
    abilities = [wire.Topic.SUBMAP.ability, wire.Topic.ADVICE.ability, wire.TIMING]
    abilities += [compact.ABILITY] * is_compact
    abilities += [wire.Topic.CALIBRATION.ability] * own.refine_calibration
    hello = wire.encode_hello(name, encode_rig(rig), abilities)
    uplink = KeyframeSender(hello, session, backlog, estimator, own.window, own.window_phase % 1)
    device = KeyframeDevice(slam, uplink, stopwatch)
    if is_auto:
        from slam_device.offloading.auto import AutoDevice

        make = functools.partial(standby_worker, name, rig, tracking.seed, own.refine_calibration)
        device = AutoDevice(slam, uplink, stopwatch, make, _most_evicted(own))
    cores = float(os.environ.get(CORES_VARIABLE, 1))
    device.busy_s = lambda: time.process_time() / cores
    return device


def _most_evicted(own: "DeviceSettings") -> int:
    """How many evicted keyframes `auto` may store, beside the resident ones."""
    fitting = ((own.memory_mb or math.inf) - _DEVICE_MB) / _STANDBY_KEYFRAME_MB
    return int(max(min(3 * own.device_keyframes, fitting - own.device_keyframes), 2))


def _thin_device(
    name: str, own: "DeviceSettings", request: Request, estimator: Estimator, session: int
) -> "ConnectedDevice":
    from slam_core.protocol.codecs import FrameEncoder
    from slam_device.offloading.frames import ThinDevice
    from slam_device.uplink.frames import FrameSender

    abilities = [wire.TIMING] + [wire.Topic.CALIBRATION.ability] * own.refine_calibration
    hello = wire.encode_hello(name, encode_request(request), abilities)
    make_encoder = functools.partial(FrameEncoder, request.rig, request.codec)
    return ThinDevice(
        FrameSender(hello, session, make_encoder, estimator, own.window, own.window_phase % 1)
    )
