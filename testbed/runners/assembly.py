"""Builds the device and the edge from a run's settings, the same way for every runner."""

import functools
import importlib
import time
from typing import TYPE_CHECKING

from slam_core.errors import MessageError, SlamError
from slam_core.plugins import ESTIMATORS, PluginError, load_plugin
from slam_core.protocol import wire
from slam_core.protocol.frames import Request, TrackerSettings, decode_request, encode_request
from slam_core.protocol.payloads import decode_rig, encode_rig
from slam_device.uplink.estimators import MEASURING_ESTIMATORS, ORACLE, Estimator, OracleEstimator
from testbed.errors import InputError

if TYPE_CHECKING:
    from netem.trace import Trace
    from slam_core.sensors.rig import Rig
    from slam_device.device import Device
    from slam_device.offloading.connected import ConnectedDevice
    from slam_device.offloading.none import LoneDevice
    from slam_device.slam import DeviceSlam
    from slam_edge.serving.server import MakeWorker
    from slam_edge.serving.worker import MapWorker, Worker
    from testbed.settings.model import DeviceSettings, RunSettings

_WORKER_MODULES = (
    "slam_core.protocol.codecs",
    "slam_device.offloading.none",
    "slam_device.slam",
    "slam_edge.serving.frame_worker",
    "slam_edge.slam",
)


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
    name: str, settings: "RunSettings", number: int, rig: "Rig", estimator: Estimator, session: int
) -> "Device":
    """Device `number` of a run, counted from 1, with an empty map."""
    own, seed = settings.of_device(number), settings.seed + number - 1
    tracking = TrackerSettings(own.selectors[0], *own.local_map, seed)
    if own.offload == "none":
        return _lone_device(name, rig, tracking, settings.edge_interval, settings.seed)[0]

    device = (
        _thin_device(name, own, Request(rig, own.codec, tracking), estimator, session)
        if own.offload == "frames"
        else _keyframe_device(name, own, rig, tracking, estimator, session)
    )
    for other, make in MEASURING_ESTIMATORS.items():
        if other != own.estimator:
            device.uplink.compared[other] = make()
    return device


def check_codec(settings: "DeviceSettings") -> None:
    """Load the library of the codec, and refuse one that is not installed."""
    if settings.offload == "frames" and settings.codec == "h264":
        from slam_core.protocol.codecs.h264 import pyav

        try:
            pyav()
        except SlamError as error:
            raise InputError(str(error)) from error


def worker_maker(interval_s: float, seed: int) -> "MakeWorker":
    """What the edge calls for each device that says hello."""
    for module in _WORKER_MODULES:  # now, so that no device waits for them
        importlib.import_module(module)

    def make_worker(name: str, setup: bytes, kind: wire.RecordKind) -> "Worker":
        if kind == wire.RecordKind.HELLO:
            return _map_worker(name, decode_rig(setup), interval_s, seed)
        return _frame_worker(name, decode_request(setup), interval_s, seed)

    return make_worker


def _keyframe_device(
    name: str,
    own: "DeviceSettings",
    rig: "Rig",
    tracking: TrackerSettings,
    estimator: Estimator,
    session: int,
) -> "ConnectedDevice":
    from slam_core.selection import make_selector
    from slam_device.offloading.keyframes import KeyframeDevice
    from slam_device.uplink.backlog import Backlog
    from slam_device.uplink.keyframes import KeyframeSender

    slam = _device_slam(rig, tracking)
    selector = make_selector(own.selectors[1], tracking.seed)
    backlog = Backlog(
        slam, selector, own.keyframe_bytes, own.upload_fraction, own.reading, own.slot
    )
    hello = wire.encode_hello(name, encode_rig(rig))
    uplink = KeyframeSender(hello, session, backlog, estimator, own.window)
    return KeyframeDevice(slam, uplink, time.perf_counter)


def _thin_device(
    name: str, own: "DeviceSettings", request: Request, estimator: Estimator, session: int
) -> "ConnectedDevice":
    from slam_core.protocol.codecs import FrameEncoder
    from slam_device.offloading.frames import ThinDevice
    from slam_device.uplink.frames import FrameSender

    hello = wire.encode_hello(name, encode_request(request))
    make_encoder = functools.partial(FrameEncoder, request.rig, request.codec)
    return ThinDevice(FrameSender(hello, session, make_encoder, estimator, own.window))


def _frame_worker(name: str, request: Request, interval_s: float, seed: int) -> "Worker":
    from slam_core.protocol.codecs import CODECS, FrameDecoder
    from slam_edge.serving.frame_worker import FrameWorker

    if request.codec not in CODECS:
        raise MessageError(f"the edge knows the codecs {', '.join(CODECS)}, and no other")
    try:
        decoder = FrameDecoder(request.rig, request.codec)
        whole, global_map = _lone_device(name, request.rig, request.tracking, interval_s, seed)
    except SlamError as error:  # It lacks PyAV, or the device's selector.
        raise MessageError(f"on the edge, {error}") from error
    return FrameWorker(name, whole, global_map, decoder, time.perf_counter)


def _device_slam(rig: "Rig", tracking: TrackerSettings) -> "DeviceSlam":
    from slam_core.selection import make_selector
    from slam_device.slam import DeviceSlam

    return DeviceSlam(
        rig,
        selector=make_selector(tracking.selector, tracking.seed),
        local_keyframes=tracking.local_keyframes,
        fixed_keyframes=tracking.fixed_keyframes,
        seed=tracking.seed,
    )


def _map_worker(name: str, rig: "Rig", interval_s: float, seed: int) -> "MapWorker":
    from slam_edge.serving.worker import MapWorker
    from slam_edge.slam import EdgeSlam

    return MapWorker(name, EdgeSlam(rig, seed=seed), interval_s, time.perf_counter)


def _lone_device(
    name: str, rig: "Rig", tracking: TrackerSettings, interval_s: float, seed: int
) -> "tuple[LoneDevice, MapWorker]":
    """The whole SLAM: on the device with `--offload none`, and on the edge with `frames`."""
    from slam_device.offloading.none import LoneDevice

    worker = _map_worker(name, rig, interval_s, seed)
    return LoneDevice(_device_slam(rig, tracking), worker, time.perf_counter), worker
