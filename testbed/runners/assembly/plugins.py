"""Loads what the settings name and the machine may lack: estimators and codecs."""

from typing import TYPE_CHECKING

from slam_core.errors import SlamError
from slam_core.plugins import ESTIMATORS, PluginError, load_plugin
from slam_device.uplink.estimators import MEASURING_ESTIMATORS, ORACLE, Estimator, OracleEstimator
from testbed.errors import InputError

if TYPE_CHECKING:
    from netem.trace import Trace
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


def check_codec(settings: "DeviceSettings") -> None:
    """Load the library of the codec, and refuse one that is not installed."""
    if settings.offload == "frames" and settings.codec == "h264":
        from slam_core.protocol.codecs.h264 import pyav

        try:
            pyav()
        except SlamError as error:
            raise InputError(str(error)) from error
