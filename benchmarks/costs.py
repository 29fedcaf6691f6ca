"""Fits what each kind of work costs on this machine, which thereby becomes the reference.

    python -m benchmarks.costs record DATA SAMPLES [NAME ...]   # as root, when idle; adds samples
    python -m benchmarks.costs fit SAMPLES                      # rewrites testbed/settings/costs.py
    python -m benchmarks.costs calibrate                        # then its BACK_TO_BACK

A device and an edge run in real time over loopback, since a thread that sleeps between frames
starts each with cold caches. Every step of every job gives a sample: its counts and its CPU time.
What a process uses outside its steps is put down to its frames and its messages.
"""

import contextlib
import json
import os
import re
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

from benchmarks.runs import CLIPS, print_header, print_row
from testbed.settings import costs

_PLAYING = "playing"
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
    # Under a quota, which needs root. These give COLD_START alone.
    "starved": ("MH_05", 120, "--cpu 0.12"),
    "starved-jpeg": (None, 100, "--offload frames --cpu 0.08"),
    "starved-none": (None, 100, "--offload none --cpu 0.2"),
    # Losses and loops, which are too rare to wait for in real time.
    "loops": ("HoloLens", 373, _INSTANT),
    "lost": (None, 120, _INSTANT),
    "large": ("KITTI_00", 1700, _INSTANT),  # or what grows with a map would be extrapolated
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
        setattr(owner, method, self._sampled(getattr(owner, method), name))

    def wrap_everywhere(self, function: Callable[..., Any]) -> None:
        """Sample a function apart from the steps that call it, which sets its costs apart."""
        sampled = self._sampled(function, "part")
        for name, module in list(sys.modules.items()):
            if name.startswith("slam_") and vars(module).get(function.__name__) is function:
                setattr(module, function.__name__, sampled)

    def _sampled(self, inner: Callable[..., Any], name: str) -> Callable[..., Any]:
        from slam_core.work import metering

        def step(*arguments: Any, **options: Any) -> Any:
            parts = getattr(self._inside, "parts", None)
            if (parts is None) == (name == "part"):  # a step within a step, or a part outside one
                return inner(*arguments, **options)
            self._inside.parts, started_s = [], time.thread_time()
            try:
                with metering() as work:
                    return inner(*arguments, **options)
            finally:
                work.hand_over()
                row = {"step": name, "cpu_s": time.thread_time() - started_s, "counts": work.counts}
                row["parts"], self._inside.parts = self._inside.parts, parts
                if parts is not None:
                    parts.append(row)
                elif work.counts or row["parts"]:
                    self._steps_s += row["cpu_s"]
                    self.samples.append(row)

        return step

    def tally(self, owner: type, method: str, counts: Callable[..., dict[str, int]]) -> None:
        """Count overhead at each call, from its result and arguments."""
        inner = getattr(owner, method)

        def call(*arguments: Any, **options: Any) -> Any:
            result = inner(*arguments, **options)
            if found := counts(result, *arguments[1:]):
                self.overhead.update(found)
                self._outside_s = time.process_time() - self._steps_s
                self._first = self._first or (self._outside_s, time.monotonic())
            return result

        setattr(owner, method, call)

    def save(self, path: Path, side: str) -> None:
        samples = [each for each in self.samples if side != "run" or each["step"] != "camera"]
        if self._first and side in OVERHEADS:
            counts = {kind: self.overhead[kind] for kind in OVERHEADS[side]}
            cpu_s = self._outside_s - self._first[0]
            samples.append({"step": f"{side} overhead", "cpu_s": cpu_s, "counts": counts})
        path.write_text(json.dumps(samples))


def sample(path: str, side: str, *arguments: str) -> None:
    """Be `adaptslam SIDE ARGUMENTS`, and write its samples."""
    from testbed.system.threads import use_one_thread

    use_one_thread()
    from slam_core.optimise import pose, pose_graph, skyline
    from slam_core.selection.methods import adaptslam
    from slam_device.offloading import connected, keyframes, none, tracking
    from slam_device.tracking import features, flow, patches, tracker  # noqa: F401
    from slam_device.tracking.feature_budget import MIN_SHARE, FeatureBudget
    from slam_edge import slam  # noqa: F401
    from slam_edge.loops.places import PlaceIndex
    from slam_edge.serving import frame_worker, server, worker
    from testbed import cli
    from testbed.runners.feed import Feed, Intake
    from testbed.runners.real_time import device_process
    from testbed.runners.real_time.camera import CameraClient
    from testbed.runners.real_time.device_loop import RealTimeDevice

    sampler = Sampler()
    for function in (
        *(flow.build_pyramid, flow.flow, flow.refine_flow, patches.align, features.detect_corners),
        *(features.describe, pose.refine_pose, pose_graph.optimise_pose_graph, adaptslam.top_h),
    ):
        sampler.wrap_everywhere(function)
    sampler.wrap(skyline.Skyline, "solve", "part")
    sampler.wrap(skyline.Skyline, "solve_again", "part")
    sampler.wrap(PlaceIndex, "votes", "part")
    sampler.wrap(Feed, "take", "camera")
    sampler.wrap(Intake, "push", "tracking")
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
    sampler.tally(connected.ConnectedDevice, "receive", lambda _, x, *__: sizes("socket", [x]))
    sampler.tally(server.EdgeServer, "receive", lambda _, __, x, *___: sizes("served", [x]))
    sampler.wrap(keyframes.KeyframeDevice, "map", "local mapping")
    if Path(path).name.startswith("lost"):
        take = Feed.take

        def take_some_upside_down(feed: Feed, clock: Callable[[], float]) -> Any:
            image, second = take(feed, clock)
            return image[::-1].copy() if len(feed.records) % 30 > 26 else image, second

        Feed.take = take_some_upside_down  # type: ignore
    if Path(path).name.startswith("low-effort"):
        FeatureBudget.update = lambda self, _: setattr(self, "share", MIN_SHARE)  # type: ignore
    if camera := CameraClient.inherited():  # as under mininet, where decoding is not the device's
        device_process.Feed = lambda _, *rest, **more: Feed(camera, *rest, **more)  # type: ignore
    sys.argv[1:] = [side, *arguments]
    running = RealTimeDevice.running

    @contextlib.contextmanager
    def run_and_tell(*arguments: Any) -> Any:
        print(_PLAYING, flush=True)
        with running(*arguments):
            yield
        sampler.save(Path(path), side)
        os._exit(0)

    RealTimeDevice.running = run_and_tell  # type: ignore
    with contextlib.suppress(SystemExit):
        cli.main()
    sampler.save(Path(path), side)


def record(data: str, samples: str, *names: str) -> None:
    Path(samples).mkdir(exist_ok=True)
    for name in names or WORKLOADS:
        with tempfile.TemporaryDirectory() as out:
            _record(Path(data), Path(samples), name, out)


def _record(data: Path, samples: Path, name: str, out: str) -> None:
    from netem.cgroups import ControlGroup
    from testbed.runners.real_time.camera import started_camera
    from testbed.settings.file import write_settings
    from testbed.settings.model import make_settings

    def start(side: str, *options: str, **how: Any) -> "subprocess.Popen[bytes]":
        command = [sys.executable, "-m", "benchmarks.costs", "sample"]
        command += [
            f"{samples}/{name}.{os.getpid()}.{side}.json",
            side,
            f"--out={out}/{side}",
            *options,
        ]
        return stack.enter_context(subprocess.Popen(command, **how))

    clip, frames, text = WORKLOADS[name]
    values = {key.replace("-", "_"): value for key, value in re.findall(r"--(\S+) (\S+)", text)}
    values |= {"sequence": data / CLIPS[clip].folder if clip else "demo", "frames": frames}
    write_settings(config := Path(out, "config.toml"), settings := make_settings(values))
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = "{}:{}".format(*probe.getsockname())
    with contextlib.ExitStack() as stack:
        if settings.network == "sim":
            start("run", f"--config={config}")
            return
        if settings.offload != "none":
            edge = start("edge", f"--listen={address}", f"--sensor={settings.sensor}")
            stack.callback(edge.send_signal, signal.SIGINT)
        camera = stack.enter_context(started_camera(config, 1))
        options = f"--config={config}", f"--edge={address}"
        device = start("device", *options, stdout=subprocess.PIPE, **camera)
        assert device.stdout is not None
        if settings.cpu:
            group = stack.enter_context(ControlGroup(settings.cpu))
            group.add(device.pid)
            device.stdout.readline()
            group.limit_cpu()
        device.wait()


def fit(samples: str) -> None:
    """Non-negative least squares, with a variance that grows with the mean.

    It is iteratively reweighted, which keeps the sums of short and of long steps both right.
    """
    import numpy as np
    from scipy.optimize import nnls

    kinds = sorted(set(costs.COSTS_US) - {"declared_s"})
    steps = {path.name: json.loads(path.read_text()) for path in Path(samples).glob("*.json")}
    fitting = [name for name in sorted(steps) if "starved" not in name]
    paced = [row for name in fitting if ".run." not in name for row in steps[name]]
    unpaced = [row for name in fitting if ".run." in name for row in steps[name]]
    rows = [each for row in paced + unpaced for each in _apart(row)]
    is_unpaced = np.arange(len(rows)) >= sum(len(_apart(row)) for row in paced)
    counts = np.array([[own.get(kind, 0) for kind in kinds] for own, _ in rows], float)
    measured_us = 1e6 * np.array([cpu_s for _, cpu_s in rows])
    if unseen := [kind for kind, seen in zip(kinds, counts.any(axis=0), strict=True) if not seen]:
        raise SystemExit(f"no sample counts {', '.join(unseen)}")
    scales, fitted_us = counts.max(axis=0), measured_us
    for _ in range(30):
        weights = 1 / np.sqrt(np.maximum(fitted_us, 50.0))
        solution = nnls(counts / scales * weights[:, None], measured_us * weights)[0] / scales
        fitted_us = counts @ solution
        # Steps that ran back to back had warm caches, so only the ratios among them count.
        measured_us[is_unpaced] *= fitted_us[is_unpaced].sum() / measured_us[is_unpaced].sum()
    costs_us = {kind: float(f"{cost:.3g}") for kind, cost in zip(kinds, solution, strict=True)}
    table = "".join(f'    "{kind}": {cost},\n' for kind, cost in costs_us.items())
    _rewrite(r'(?<="declared_s": 1e6,\n).*(?=\})', table)

    def compare(name: str, chosen: list[dict[str, Any]]) -> float:
        real = np.array([1e6 * row["cpu_s"] for row in chosen])
        fitted = np.array(
            [
                sum(costs_us.get(k, 0) * own[k] for own, _ in _apart(row) for k in own)
                for row in chosen
            ]
        )
        ratio, error = real.sum() / fitted.sum(), np.median(np.abs(fitted / real - 1))
        print_row(name, len(chosen), f"{real.mean() / 1e3:.2f}", f"{ratio:.2f}", f"{error:.0%}")
        return float(ratio)

    print_header("Steps", "Samples", "Mean, ms", "Measured over fitted", "Median error")
    for step in sorted({row["step"] for row in paced}):
        compare(step, [row for row in paced if row["step"] == step])
    cold_starts = []
    for name in sorted(steps):
        ratio = compare(name.removesuffix(".json"), steps[name])
        if name.startswith("starved") and name.endswith(".device.json"):
            quota = float(WORKLOADS[name.split(".")[0]][2].split()[-1])
            cold_starts.append((ratio - 1) / (1 - quota))
    _rewrite(r"(?<=COLD_START = )[\d.]+", f"{max(np.mean(cold_starts), 0):.2f}")


def _apart(row: dict[str, Any]) -> list[tuple[dict[str, float], float]]:
    """The counts and the CPU seconds of a step without its parts, and those of each part."""
    parts = row.get("parts", [])
    rest = row["counts"], row["cpu_s"] - sum(part["cpu_s"] for part in parts)
    return [rest, *(each for part in parts for each in _apart(part))]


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
