"""Live frames: their accuracy by each way in, what `Session.track` adds, and a session's memory.

    python -m benchmarks.live accuracy SEQUENCE [--seeds N] [WAY ...]
    python -m benchmarks.live overhead SEQUENCE [--sensor NAME]
    python -m benchmarks.live memory [--minutes N] [--dark]

The way `stream` needs ffmpeg, and `ros` needs root, for a network namespace.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import psutil

import adaptslam
from slam_device.slam import DeviceSlam
from testbed.render.built_in import demo_folder
from testbed.runners.real_time.sockets import edge_socket
from testbed.scoring.ate import ate
from testbed.sequences import Sequence, open_sequence
from testbed.sequences.calibration import NOISE_KEYS
from tests.processes import Started, wait_until

WAYS = ("device", "session", "session-at-once", "stream", "ros")
_ISOLATED = "ADAPTSLAM_BENCHMARK_ISOLATED"
_STREAM = "tcp://127.0.0.1:5758"


@contextmanager
def _started(out: Path, command: str, *arguments: object) -> Iterator[Started]:
    started = Started(out / f"{command}.log", command, *arguments, "--out", out / command)
    try:
        yield started
    finally:
        started.close()


@contextmanager
def _edge(out: Path, sensor: str) -> Iterator[str]:
    with _started(out, "edge", "--listen=127.0.0.1:0", f"--sensor={sensor}") as edge:
        edge.wait_for("Listening")
        yield re.findall(r"127\.0\.0\.1:\d+", edge.said)[0]


def _frames(sequence: Sequence, paced: bool, count: int | None = None) -> Iterator[dict[str, Any]]:
    """The arguments of `track`. They are decoded ahead, as a camera delivers pixels."""
    frames, imu, last_s = [], sequence.imu, -np.inf
    for index, time_s in enumerate(sequence.times_s[:count]):
        frames.append({"time_s": time_s, "image": sequence.image(index)})
        if imu is not None:
            frames[-1]["imu"], last_s = imu[(imu[:, 0] > last_s) & (imu[:, 0] <= time_s)], time_s
        if sequence.rig.measures_depth:
            frames[-1]["depth" if sequence.rig.depth else "right"] = sequence.second(index)
    offset_s = time.monotonic() - sequence.times_s[0]
    for frame in frames:
        time.sleep(max(frame["time_s"] + offset_s - time.monotonic(), 0) * paced)
        yield frame


def _final(way: str, folder: Path, sensor: str, seed: int, out: Path, edge: str) -> Any:
    """The final poses, at the sequence's times."""
    sequence, calibration = open_sequence(folder, sensor=sensor), folder / "mav0/cam0/sensor.yaml"
    if way.startswith("session"):
        with adaptslam.Session(calibration, sensor, edge, seed=seed) as session:
            for frame in _frames(sequence, paced=way == "session"):
                session.track(**frame)
        return session.trajectory()
    command, source = {
        "device": ("device", ["--sequence", folder]),
        "stream": ("device", ["--camera", _STREAM, "--poses", os.devnull]),
        "ros": ("ros", []),
    }[way]
    source += ["--calibration", calibration] * (way == "stream")
    with _started(
        out, command, *source, "--edge", edge, "--seed", seed, "--sensor", sensor
    ) as ours:
        if way == "stream":
            _stream(sequence, out / "clip.ts", ours)
        elif way == "ros":
            ours.wait_for("Subscribed")
            peer = ["-m", "tests.testbed.live.ros_peer", str(folder), sensor, str(len(sequence))]
            heard = json.loads(subprocess.check_output([sys.executable, *peer]))["adaptslam/pose"]
            print(f"  {len(heard)} poses were published")
        if way != "device":
            ours.process.terminate()
        ours.finish()
    (device,) = adaptslam.load_run(out / command).devices
    times_s, poses = device.trajectories["final"]
    if way == "stream":  # It has times of its own, and ends with the sequence's last frame.
        rows = np.searchsorted(device.frames["time_s"], times_s - 1e-5)
        times_s = sequence.times_s[rows - len(device.frames["time_s"])]
    return times_s, poses


def _stream(sequence: Sequence, file: Path, device: Started) -> None:
    camera, rate_hz = sequence.rig.camera, round(1 / np.median(np.diff(sequence.times_s)))
    raw = f"-f rawvideo -pix_fmt gray -s {camera.width}x{camera.height} -r {rate_hz} -i -"
    coded = "-c:v libx264 -preset ultrafast -crf 18 -pix_fmt yuv420p"
    pixels = b"".join(frame["image"].tobytes() for frame in _frames(sequence, paced=False))
    ffmpeg = ["ffmpeg", "-v", "error"]
    subprocess.run([*ffmpeg, *raw.split(), *coded.split(), file], input=pixels, check=True)
    device.wait_for("waiting for it")
    served = ["-c", "copy", "-f", "mpegts", f"{_STREAM}?listen=1"]
    subprocess.run([*ffmpeg, "-re", "-i", file, *served], stdin=subprocess.DEVNULL, check=True)
    wait_until(lambda: device.said.count("waiting for it") > 1)
    time.sleep(0.5)


def accuracy(folder: Path, sensor: str, seeds: int, ways: list[str]) -> None:
    """Each run has an edge of its own on loopback."""
    if "ros" in ways and _ISOLATED not in os.environ:  # DDS multicasts.
        script, ours = 'ip link set lo up && exec "$@"', sys.orig_argv
        os.environ[_ISOLATED] = "1"
        os.execvp("unshare", ["unshare", "--net", "sh", "-c", script, "sh", *ours])
    truth = open_sequence(folder, sensor=sensor).ground_truth
    for way in ways:
        for seed in range(seeds):
            with tempfile.TemporaryDirectory() as out, _edge(Path(out), sensor) as edge:
                final = _final(way, folder, sensor, seed, Path(out), edge)
            error_m = ate(final, truth, with_scale=sensor == "mono")
            print(f"{way}, seed {seed}: {len(final[0])} poses, ATE {error_m:.3f} m", flush=True)


def overhead(folder: Path, sensor: str, count: int = 200) -> None:
    """In real time, with an edge, and writing a run folder."""
    track, inner_s, outer_s = DeviceSlam.track, [], []

    def timed(*arguments: Any) -> Any:
        started_s = time.perf_counter()
        tracked = track(*arguments)
        inner_s.append(time.perf_counter() - started_s)
        return tracked

    calibration = folder / "mav0/cam0/sensor.yaml"
    with (
        tempfile.TemporaryDirectory() as out,
        _edge(Path(out), sensor) as edge,
        adaptslam.Session(calibration, sensor, edge, out=Path(out, "run")) as session,
    ):
        DeviceSlam.track = timed  # type: ignore
        for frame in _frames(open_sequence(folder, sensor=sensor), paced=True, count=count):
            started_s = time.perf_counter()
            session.track(**frame)
            outer_s.append(time.perf_counter() - started_s)
    for name, ms in (("tracker", inner_s), ("added", np.subtract(outer_s, inner_s))):
        median, p95, mean = 1e3 * np.array([*np.percentile(ms, (50, 95)), np.mean(ms)])
        print(f"{name}: median {median:.3f} ms, mean {mean:.3f}, 95th percentile {p95:.3f}")


def memory(minutes: int, is_dark: bool) -> None:
    """The demo at half size, forwards and backwards, as fast as it goes. No edge answers.

    In the dark nothing is mapped, which shows sooner what hours of frames and IMU samples leave.
    """
    sequence = open_sequence(demo_folder())
    images = [
        cv2.pyrDown(each["image"]) for each in _frames(sequence, False, 1 if is_dark else None)
    ]
    images += images[-2:0:-1]
    camera, per_minute = sequence.rig.camera, 1200
    calibration = {
        "intrinsics": np.array([camera.fx, camera.fy, camera.cx, camera.cy]) / 2,
        "distortion_model": "radtan",
        "distortion_coeffs": camera.distortion,
    }
    sensor, imu = "mono", None
    if is_dark:
        sensor, imu, images = "mono-inertial", np.zeros((10, 7)), [np.zeros((48, 64), np.uint8)]
        calibration |= {"intrinsics": (42, 42, 32, 24), "T_cam_imu": np.eye(4)}
        calibration |= dict.fromkeys(NOISE_KEYS, 1e-3)
    with (
        edge_socket("127.0.0.1:0", None) as silent,
        adaptslam.Session(calibration, sensor, silent.last_endpoint.decode()) as session,
    ):
        for number in range(1, minutes * per_minute + 1):
            time_s = number * 60 / per_minute
            if imu is not None:
                imu[:, 0] = time_s + np.arange(-9, 1) / 200
            pose = session.track(time_s, images[number % len(images)], imu=imu)
            if number % (max(minutes // 12, 1) * per_minute) == 0:
                resident_mb = psutil.Process().memory_info().rss / 2**20
                print(f"{number // per_minute} min: {resident_mb:.1f} MiB, {pose.state}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["accuracy", "overhead", "memory"])
    parser.add_argument("sequence", nargs="?", type=Path)
    parser.add_argument("ways", nargs="*", default=WAYS)
    parser.add_argument("--sensor", default="mono")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--minutes", type=int, default=15)
    parser.add_argument("--dark", action="store_true")
    given = parser.parse_intermixed_args()
    if given.what == "accuracy":
        accuracy(given.sequence, given.sensor, given.seeds, given.ways)
    elif given.what == "overhead":
        overhead(given.sequence, given.sensor)
    else:
        memory(given.minutes, given.dark)


if __name__ == "__main__":
    main()
