"""Builds the device and the edge from a run's settings, the same way for every runner."""

import time
from collections.abc import Callable
from typing import TYPE_CHECKING

from slam_core.plugins import ESTIMATORS, PluginError, load_plugin
from slam_core.protocol import wire
from slam_device.uplink.estimators import MEASURING_ESTIMATORS, ORACLE, Estimator, OracleEstimator

if TYPE_CHECKING:
    from netem.trace import Trace
    from slam_core.sensors.rig import Rig
    from slam_device.device import Device
    from slam_edge.serving.worker import MapWorker
    from testbed.settings.model import DeviceSettings


def make_estimator(name: str, trace: "Trace | None" = None, sharers: int = 1) -> Estimator:
    """A built-in or installed estimator. Only `oracle` is given the trace, or its share of it."""
    if name == ORACLE:
        if trace is None:
            raise PluginError("the estimator 'oracle' needs a trace to read")
        return OracleEstimator(trace.scaled(1 / sharers).bits_between)
    make = load_plugin(ESTIMATORS, name, {**MEASURING_ESTIMATORS, ORACLE: OracleEstimator})
    try:
        estimator = make()
    except Exception as error:  # Foreign code can raise anything.
        raise PluginError(f"the estimator {name!r} cannot be made: {error!r}") from error
    for method in ("observe", "estimate_bps"):
        if not callable(getattr(estimator, method, None)):
            raise PluginError(f"the estimator {name!r} has no method {method}()")
    return estimator


def make_device(
    name: str, settings: "DeviceSettings", rig: "Rig", estimator: Estimator, seed: int, session: int
) -> "Device":
    """A device with an empty map."""
    from slam_core.protocol.payloads import encode_rig
    from slam_core.selection import make_selector
    from slam_device.device import Device
    from slam_device.slam import DeviceSlam
    from slam_device.uplink.backlog import Backlog
    from slam_device.uplink.windows import Uplink

    local_selector, global_selector = (make_selector(each, seed) for each in settings.selectors)
    local, fixed = settings.local_map
    slam = DeviceSlam(
        rig, selector=local_selector, local_keyframes=local, fixed_keyframes=fixed, seed=seed
    )
    backlog = Backlog(slam, global_selector, settings.keyframe_bytes, settings.upload_fraction)
    hello = wire.encode_hello(name, encode_rig(rig))
    uplink = Uplink(hello, session, backlog, estimator, settings.window)
    for other, make in MEASURING_ESTIMATORS.items():
        if other != settings.estimator:
            uplink.compared[other] = make()
    return Device(slam, uplink, time.perf_counter)


def worker_maker(interval_s: float, seed: int) -> "Callable[[str, bytes], MapWorker]":
    """What the edge calls for each device that says hello."""
    from slam_core.protocol.payloads import decode_rig
    from slam_edge.serving.worker import MapWorker
    from slam_edge.slam import EdgeSlam

    def make_worker(name: str, rig: bytes) -> MapWorker:
        return MapWorker(name, EdgeSlam(decode_rig(rig), seed=seed), interval_s, time.perf_counter)

    return make_worker
