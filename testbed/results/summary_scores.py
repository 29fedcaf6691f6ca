"""A device's scores against ground truth, from the files in its folder."""

from typing import Any

import numpy as np

from slam_core.arrays import Array
from testbed.results.run_files import DeviceFiles
from testbed.scoring.all_frames import all_frames
from testbed.scoring.ate import compare
from testbed.scoring.rpe import rpe
from testbed.scoring.worlds import joined, world_scales


def scores(device: DeviceFiles, frame_times_s: Array) -> dict[str, Any]:
    """Keys of the summary. `frame_times_s` is of all frames asked for, reached or not."""
    errors_m = {name: each.rmse_m for name, each in device.comparisons.items()}
    return {
        "ate_m": {name: errors_m.get(name) for name in ("live", "final", "edge")},
        **_all_frames(device, frame_times_s),
        "rpe_m": {
            "final": _final_rpe(device, frame_times_s),
            "shown": _shown_rpe(device, frame_times_s),
        },
        "scale_error": _scale_error(device),
        "jumps_m": _jumps(device),
    }


def complete_scores(device: DeviceFiles) -> None:
    """Give an entry that an earlier release wrote the scores that it lacks. No file changes."""
    if "all_frames_score" not in device.summary and len(device.frames):
        for key, value in scores(device, device.frames["time_s"]).items():
            device.summary.setdefault(key, value)


def _all_frames(device: DeviceFiles, frame_times_s: Array) -> dict[str, Any]:
    final, truth = device.trajectory("final"), device.truth
    scored = truth and all_frames(final, truth, frame_times_s, not device.in_metres)
    if not scored:
        return {"all_frames_score": None, "all_frames": None}
    return {
        "all_frames_score": scored.score,
        "all_frames": {
            "frames": len(scored.errors_m),
            "with_pose": int(np.isfinite(scored.errors_m).sum()),
            "radius_m": scored.radius_m,
            "shares": scored.shares.round(4).tolist(),
        },
    }


def _final_rpe(device: DeviceFiles, frame_times_s: Array) -> float | None:
    if device.truth is None or "final" not in device.comparisons:
        return None
    scale = device.comparisons["final"].scale
    return rpe(device.estimates["final"], device.truth, frame_times_s, scale)


def _shown_rpe(device: DeviceFiles, frame_times_s: Array) -> float | None:
    if device.truth is None or (shown := device.trajectory("shown")) is None:
        return None
    worlds = device.worlds_of(shown, shown=True)
    # A sensor that should tell the scale and never did is not given the truth's.
    never_scaled = device.in_metres and not worlds.in_metres.any()
    scales = {} if never_scaled else world_scales(shown, worlds, device.truth)
    return rpe(joined(shown, worlds, scales), device.truth, frame_times_s)


def _scale_error(device: DeviceFiles) -> float | None:
    final = device.trajectory("final")
    fitted = compare(final, device.truth, with_scale=True) if final and device.in_metres else None
    return 1 / fitted.scale - 1 if fitted and fitted.scale > 0 else None


def jumps_m(device: DeviceFiles) -> tuple[Array, Array]:
    """The rows of frames.csv at which a correction moved the pose, and how far; NaN if unknown.

    A step into another world is no distance, and is left out.
    """
    posed = np.flatnonzero(np.isfinite(device.frames["world"]))
    numbers, jumps = device.frames["world"][posed], device.frames["jump"][posed]
    jumped = (jumps > 0) & (np.diff(numbers, prepend=numbers[:1]) == 0)
    scales: dict[int, float] = {}
    for name in ("shown", "live"):  # the first has every map, and the second is the truer
        if poses := device.trajectory(name):
            scales |= world_scales(poses, device.worlds_of(poses, name == "shown"), device.truth)
    return posed[jumped], jumps[jumped] * [scales.get(int(n), np.nan) for n in numbers[jumped]]


def _jumps(device: DeviceFiles) -> dict[str, Any] | None:
    if "jump" not in device.frames.names:
        return None
    frames, sizes_m = jumps_m(device)
    known_m = sizes_m[np.isfinite(sizes_m)] if len(frames) else np.zeros(1)
    return {
        "count": len(frames),
        "mean": float(known_m.mean()) if len(known_m) else None,
        "max": float(known_m.max()) if len(known_m) else None,
    }
