"""Builds the device's SLAM, the global mapping, and the two together on one machine."""

from typing import TYPE_CHECKING, Any

from slam_core.protocol.frames import TrackerSettings
from slam_core.protocol.wire import Topic
from testbed.runners.stopwatch import stopwatch

if TYPE_CHECKING:
    from slam_core.arrays import Array
    from slam_core.sensors.rig import Rig
    from slam_device.offloading.none import LoneDevice
    from slam_device.slam import DeviceSlam
    from slam_edge.serving.worker import MapWorker

_STANDBY_GROWTH = 2.0  # by which a standby map grows before it is optimised whole again


def device_slam(rig: "Rig", tracking: TrackerSettings, most_keyframes: int | None) -> "DeviceSlam":
    from slam_core.selection import make_selector
    from slam_device.slam import DeviceSlam

    return DeviceSlam(
        rig,
        selector=make_selector(tracking.selector, tracking.seed),
        local_keyframes=tracking.local_keyframes,
        fixed_keyframes=tracking.fixed_keyframes,
        seed=tracking.seed,
        most_keyframes=most_keyframes,
    )


def map_worker(name: str, rig: "Rig", interval_s: float, seed: int, **joining: Any) -> "MapWorker":
    """The global mapping of one device. `joining` passes an existing atlas on to `EdgeSlam`."""
    from slam_edge.serving.worker import MapWorker
    from slam_edge.slam import EdgeSlam

    slam = EdgeSlam(rig, seed=seed, name=name, **joining)
    return MapWorker(name, slam, interval_s, stopwatch)


def standby_worker(name: str, rig: "Rig", seed: int, refines: bool, terms: "Array") -> "MapWorker":
    """The global mapping that a device with `--offload auto` runs while the edge cannot."""
    from slam_core.sensors.refinement import Refinement

    worker = map_worker(name, rig, 0.0, seed, refines=refines)
    worker.abilities = frozenset([Topic.CALIBRATION.ability])
    worker.slam.atlas.schedule.growth = _STANDBY_GROWTH
    worker.slam.device.refine(Refinement(rig, terms))
    return worker


def lone_device(
    name: str,
    rig: "Rig",
    tracking: TrackerSettings,
    interval_s: float,
    seed: int,
    most_keyframes: int | None = None,
    **joining: Any,
) -> "tuple[LoneDevice, MapWorker]":
    """The whole SLAM: on the device with `--offload none`, and on the edge with `frames`."""
    from slam_device.offloading.none import LoneDevice

    worker = map_worker(name, rig, interval_s, seed, **joining)
    worker.abilities = frozenset([Topic.SUBMAP.ability, Topic.CALIBRATION.ability])
    return LoneDevice(device_slam(rig, tracking, most_keyframes), worker, stopwatch), worker
