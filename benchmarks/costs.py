"""Fits what each kind of work costs on this machine, which thereby becomes the reference.

    python -m benchmarks.costs record DATA SAMPLES [NAME ...]   # on an idle machine; 3 minutes
    python -m benchmarks.costs fit SAMPLES                      # rewrites testbed/settings/costs.py
    python -m benchmarks.costs calibrate                        # then its BACK_TO_BACK

A device and an edge run in real time over loopback, since a thread that sleeps between frames
starts each with cold caches. Every step of every job gives a sample: its counts and its CPU time.
What a process uses outside its steps is put down to its frames and its messages.
"""

import contextlib
import json
import re
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

from benchmarks.runs import CLIPS, print_header, print_row
from testbed.settings import costs

_INSTANT = "--network sim --device-profile instant --edge-profile instant"
# Each workload's clip (None for the demo), frames and options. MH_01, freiburg1_xyz and
# stereo-inertial are kept out, for `benchmarks/prediction.py`.
WORKLOADS: dict[str, tuple[str | None, int, str]] = {
    "mono": (None, 200, ""),
    "low-effort": (None, 160, "--offload none"),
    "stereo": (None, 120, "--sensor stereo --encoding compact"),
    "inertial": ("MH_05", 240, "--sensor mono-inertial"),
    "wide": ("KITTI_00", 80, ""),
    "jpeg": ("MH_05", 160, "--offload frames"),
    "depth": (None, 80, "--offload frames --sensor rgbd"),
    "h264": (None, 80, "--offload frames --codec h264"),
    # Losses and loops, which are too rare to wait for in real time.
    "loops": ("HoloLens", 373, _INSTANT),
    "lost": (None, 120, _INSTANT),
}
OVERHEADS = {
    "device": ("frame_overhead", "socket_message", "socket_byte"),
    "edge": ("served_message", "served_byte"),
}


class Sampler:
    """Wraps the steps of this process's jobs."""

    def __init__(self) -> None:
        self.samples: list[dict[str, Any]] = []
        self.overhead: Counter[str] = Counter()
        self._inside = threading.local()
        self._first: tuple[float, float] | None = None
        self._outside_s = self._steps_s = 0.0

    def wrap(self, owner: type, method: str, name: str) -> None:
        from slam_core.work import metering

        inner = getattr(owner, method)

        def step(*arguments: Any) -> Any:
            if getattr(self._inside, "is_set", False):
                return inner(*arguments)
            self._inside.is_set, started_s = True, time.thread_time()
            try:
                with metering() as work:
                    return inner(*arguments)
            finally:
                work.hand_over()
                self._inside.is_set, cpu_s = False, time.thread_time() - started_s
                if work.counts or name == "read":
                    self._steps_s += cpu_s
                    self.samples.append({"step": name, "cpu_s": cpu_s, "counts": work.counts})

        setattr(owner, method, step)

    def tally(self, owner: type, method: str, counts: Callable[..., dict[str, int]]) -> None:
        """Count overhead at each call, from its result and arguments."""
        inner = getattr(owner, method)

        def call(*arguments: Any) -> Any:
            result = inner(*arguments)
            if found := counts(result, *arguments[1:]):
                self.overhead.update(found)
                self._outside_s = time.process_time() - self._steps_s
                self._first = self._first or (self._outside_s, time.monotonic())
            return result

        setattr(owner, method, call)

    def save(self, path: Path, side: str) -> None:
        samples = [each for each in self.samples if each["step"] != "read"]
        if self._first and side in OVERHEADS:
            counts = {kind: self.overhead[kind] for kind in OVERHEADS[side]}
            cpu_s = self._outside_s - self._first[0]
            samples.append({"step": f"{side} overhead", "cpu_s": cpu_s, "counts": counts})
        path.write_text(json.dumps(samples))


def sample(path: str, side: str, *arguments: str) -> None:
    """Be `adaptslam SIDE ARGUMENTS`, and write its samples."""
    from testbed.system.threads import use_one_thread

    use_one_thread()
    from slam_device.offloading import connected, keyframes, none, tracking
    from slam_device.tracking.effort import LEAST_SHARE, Effort
    from slam_edge.serving import frame_worker, server, worker
    from testbed import cli
    from testbed.runners.feed import Feed

    sampler = Sampler()
    sampler.wrap(Feed, "take", "read")
    sampler.wrap(Feed, "track", "tracking")
    sampler.wrap(frame_worker._Tracking, "work", "decoding and tracking")
    for owner, method in (
        (tracking.TrackingDevice, "map"),
        (none.LoneDevice, "map"),
        (frame_worker._LocalMapping, "work"),
    ):
        sampler.wrap(owner, method, "local mapping")
    sampler.wrap(worker.MapWorker, "work", "global mapping")
    sampler.wrap(connected.ConnectedDevice, "receive", "receiving")
    sampler.wrap(connected.ConnectedDevice, "send", "sending")

    def sizes(prefix: str, messages: list[bytes]) -> dict[str, int]:
        found = {f"{prefix}_message": len(messages), f"{prefix}_byte": sum(map(len, messages))}
        return found if messages else {}

    sampler.tally(Feed, "take", lambda *_: {"frame_overhead": 1})
    sampler.tally(connected.ConnectedDevice, "send", lambda sent, _: sizes("socket", sent))
    sampler.tally(connected.ConnectedDevice, "receive", lambda _, x, __: sizes("socket", [x]))
    sampler.tally(server.EdgeServer, "receive", lambda _, __, x, ___: sizes("served", [x]))
    sampler.wrap(keyframes.KeyframeDevice, "map", "local mapping")
    if Path(path).name.startswith("lost"):
        take = Feed.take

        def take_some_upside_down(feed: Feed, clock: Callable[[], float]) -> Any:
            image, second = take(feed, clock)
            return image[::-1].copy() if len(feed.records) % 30 > 26 else image, second

        Feed.take = take_some_upside_down  # type: ignore
    if Path(path).name.startswith("low-effort"):
        Effort.note = lambda self, _: setattr(self, "share", LEAST_SHARE)  # type: ignore
    sys.argv[1:] = [side, *arguments]
    with contextlib.suppress(SystemExit):
        cli.main()
    sampler.save(Path(path), side)


def record(data: str, samples: str, *names: str) -> None:
    Path(samples).mkdir(exist_ok=True)
    for name in names or WORKLOADS:
        with tempfile.TemporaryDirectory() as out:
            _record(Path(data), Path(samples), name, out)


def _record(data: Path, samples: Path, name: str, out: str) -> None:
    def start(side: str, *options: object) -> "subprocess.Popen[bytes]":
        command = [sys.executable, "-m", "benchmarks.costs", "sample"]
        command += [f"{samples}/{name}.{side}.json", side, f"--out={out}/{side}"]
        return subprocess.Popen([*command, *map(str, options)])

    clip, frames, text = WORKLOADS[name]
    options = ["--sequence", data / CLIPS[clip].folder if clip else "demo", "--frames", frames]
    options += text.split()
    if "--network" in text or "none" in text:
        start("run" if "--network" in text else "device", *options).wait()
        return
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = probe.getsockname()
    sensor = re.findall(r"--sensor \S+", text) or ["--sensor mono"]
    edge = start("edge", "--listen={}:{}".format(*address), *sensor[0].split())
    try:
        start("device", "--edge={}:{}".format(*address), *options).wait()
    finally:
        edge.send_signal(signal.SIGINT)
        edge.wait()


def fit(samples: str) -> None:
    """Non-negative least squares, with a variance that grows with the mean.

    It is iteratively reweighted, which keeps the sums of short and of long steps both right.
    """
    import numpy as np
    from scipy.optimize import nnls

    rows = [row for path in sorted(Path(samples).glob("*.json")) for row in _read(path)]
    kinds = sorted(set(costs.COSTS_US) - {"declared_s"})
    counts = np.array([[row["counts"].get(kind, 0) for kind in kinds] for row in rows], float)
    measured_us = 1e6 * np.array([row["cpu_s"] for row in rows])
    if unseen := [kind for kind, seen in zip(kinds, counts.any(axis=0), strict=True) if not seen]:
        raise SystemExit(f"no sample counts {', '.join(unseen)}")
    scales, fitted_us = counts.max(axis=0), measured_us
    for _ in range(8):
        weights = 1 / np.sqrt(np.maximum(fitted_us, 50.0))
        costs_us = nnls(counts / scales * weights[:, None], measured_us * weights)[0] / scales
        fitted_us = counts @ costs_us
    table = "".join(f'    "{k}": {float(f"{c:.3g}")},\n' for k, c in zip(kinds, costs_us))  # noqa: B905
    _rewrite(r'(?<="declared_s": 1e6,\n).*(?=\})', table)

    groups = defaultdict(list)
    for index, row in enumerate(rows):
        groups[row["step"]].append(index)
    print_header("Step", "Samples", "Mean, ms", "Fitted over measured", "Median error, %")
    for step, chosen in sorted(groups.items()):
        ratios = fitted_us[chosen] / measured_us[chosen]
        print_row(
            step,
            len(chosen),
            f"{measured_us[chosen].mean() / 1e3:.2f}",
            f"{fitted_us[chosen].sum() / measured_us[chosen].sum():.2f}",
            f"{100 * np.median(np.abs(ratios - 1)):.0f}",
        )


def _read(path: Path) -> list[dict[str, Any]]:
    return list(json.loads(path.read_text()))


def calibrate() -> None:
    from testbed.system.threads import use_one_thread

    use_one_thread()
    from testbed.runners.profiling import measured_over_charged

    ratios = sorted(measured_over_charged(print) for _ in range(3))
    print("measured over charged:", *(f"{ratio:.3f}" for ratio in ratios))
    _rewrite(r"(?<=BACK_TO_BACK = )[\d.]+", f"{ratios[1]:.3f}")


def _rewrite(pattern: str, text: str) -> None:
    path = Path(costs.__file__)
    path.write_text(re.sub(pattern, text, path.read_text(), count=1, flags=re.DOTALL))


if __name__ == "__main__":
    actions: dict[str, Callable[..., None]] = {
        each.__name__: each for each in (record, fit, calibrate, sample)
    }
    if len(sys.argv) < 2 or sys.argv[1] not in actions:
        raise SystemExit(__doc__)
    actions[sys.argv[1]](*sys.argv[2:])
