"""Measures this machine's speed, and turns profiles into CPU quotas on it."""

import contextlib
import os
import platform
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

from testbed.errors import InputError
from testbed.settings import costs
from testbed.settings.model import RunSettings, make_settings
from testbed.settings.profile import Profile, check_profiles, load_profile, write_profile
from testbed.system.paths import cache_dir, give_to_user

_FRAMES, _REPEATS = 80, 7
# Two measurements of one machine can differ this much, so a smaller shortfall is not refused.
_TOLERANCE = 1.25


class Quotas(NamedTuple):
    """CPU limits in cores of this host; None for no limit."""

    devices: list[float | None]
    edge: float | None


def host_quotas(settings: RunSettings, announce: Callable[[str], None]) -> Quotas:
    """The limits that stand in for a run's profiles. Raises InputError if the host is too slow."""
    check_profiles(settings)
    asked = [(own.device_profile, own.cpu) for own in settings.each_device]
    asked.append((settings.edge_profile, settings.edge_cpu))
    host = _host_profile(announce) if any(name for name, _ in asked) else None
    *devices, edge = (
        quota_on(host, name, cores) if host and name else cores for name, cores in asked
    )
    return Quotas(devices, edge)


def quota_on(host: Profile, name: str, cores: float | None) -> float:
    """The cores of `host` that do as much work as these cores of the named profile.

    A quota cannot slow one thread and leave it others beside it, so the default is one core.
    """
    profile, cores = load_profile(name), cores or 1.0
    assert profile is not None
    quota = cores * profile.speed / host.speed
    most = min(max(cores, 1.0), host.cores)  # each thread runs on one core at a time
    if quota > _TOLERANCE * most:
        raise InputError(
            f"this host is too slow to stand in for {cores:g} core(s) of {name}: it has "
            f"{host.cores} core(s) of speed {host.speed:g}, and the profile's speed is "
            f"{profile.speed:g}. Ask for fewer cores, or use --network sim. If the host was busy "
            "when it was measured, `adaptslam profile` measures it again"
        )
    return min(quota, most)


def _host_profile(announce: Callable[[str], None]) -> Profile:
    with contextlib.suppress(InputError):
        known = load_profile(str(_cached_profile()))
        if known and (known.description, known.cores) == (_processor_name(), _core_count()):
            return known
    announce("Measuring this machine's speed. This happens once, and takes some seconds.")
    return measure_host(announce)


def measure_host(announce: Callable[[str], None]) -> Profile:
    """This machine's profile, which later runs under `mininet` go by."""
    speed = costs.BACK_TO_BACK / measured_over_charged(announce)
    profile = Profile(
        speed=float(f"{speed:.3g}"),
        cores=_core_count(),
        source="measured",
        description=_processor_name(),
    )
    with contextlib.suppress(OSError):  # It is then measured again next time.
        write_profile(_cached_profile(), profile)
        give_to_user(_cached_profile())
    return profile


def measured_over_charged(announce: Callable[[str], None]) -> float:
    """The CPU time of the whole SLAM on the demo's start, over what the reference is charged.

    Each frame counts with the least of its times, since interference only adds to them.
    """
    from slam_core.work import metering
    from slam_device.device import Device
    from slam_device.uplink.estimators import BurstEstimator
    from testbed.runners.assembly import make_device
    from testbed.runners.compiling import warm_up_all
    from testbed.runners.inputs import open_device_sequence

    settings = make_settings({"offload": "none", "frames": _FRAMES})
    sequence = open_device_sequence(settings, playback_only=True)
    warm_up_all([settings], announce)
    frames = [(float(sequence.times_s[n]), sequence.image(n)) for n in range(_FRAMES)]

    def step(device: Device, time_s: float, image: object) -> list[Callable[[], object]]:
        now_s = time_s - frames[0][0]
        return [
            partial(device.track, time_s, image, None, None),  # type: ignore[arg-type]
            partial(device.map, now_s),
            *(partial(job.work, now_s) for job in device.jobs),
        ]

    prices_s = {kind: 1e-6 * cost_us for kind, cost_us in costs.COSTS_US.items()}
    repeats = []
    for _ in range(_REPEATS):
        device = make_device("host", settings, 1, sequence.rig, BurstEstimator(1), 0)
        times_s, charged_s = [], 0.0
        for action in (action for frame in frames for action in step(device, *frame)):
            started_s = time.thread_time()
            with metering(prices_s) as work:
                action()
            times_s.append(time.thread_time() - started_s)
            work.hand_over()
            charged_s += work.cpu_s or 0.0
        repeats.append(times_s)
    return sum(map(min, zip(*repeats, strict=True))) / charged_s


def _cached_profile() -> Path:
    """Hosts of a cluster may share a home folder."""
    return cache_dir() / f"profile-{platform.node()}.toml"


def _core_count() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _processor_name() -> str:
    with contextlib.suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text(errors="replace").splitlines():
            key, _, value = line.partition(":")
            if key.strip() in ("model name", "Model"):
                return value.strip()
    return platform.processor() or platform.machine()
