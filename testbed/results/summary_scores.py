"""A device's scores against ground truth, from the files in its folder."""

import numpy as np

from slam_core.arrays import Array
from testbed.results.run_files import DeviceFiles
from testbed.results.schema import AllFramesCurve, Ate, DeviceSummary, Jumps, Rpe
from testbed.scoring.all_frames import all_frames
from testbed.scoring.ate import Comparison, compare, rpe
from testbed.scoring.worlds import joined, world_scales

# A path is too short for a scale if its radius is under this many times the error,
_RADIUS_IN_ERRORS = 10.0
_SCALE_ERROR_RADIUS_M = 0.1  # and under this, for the scale error,
_SIM3_RADIUS_M = 0.01  # or this, for errors after Sim(3), which shrinks any estimate onto a point


def scores(device: DeviceFiles, frame_times_s: Array) -> DeviceSummary:
    """An entry that holds the scores alone. `frame_times_s` includes frames never reached."""
    errors_m = {
        name: each.rmse_m
        for name, each in device.comparisons.items()
        if device.in_metres or not _has_no_scale(each, _SIM3_RADIUS_M)
    }
    at_rest = bool(device.comparisons) and not errors_m
    final, truth = device.trajectory("final"), device.truth
    scored = all_frames(final, truth, frame_times_s, not device.in_metres) if truth else None
    curve = AllFramesCurve()
    if scored:
        curve = AllFramesCurve(
            frames=len(scored.errors_m),
            with_pose=int(np.isfinite(scored.errors_m).sum()),
            radius_m=scored.radius_m,
            shares=scored.shares.round(4).tolist(),
        )
    return DeviceSummary(
        ate_m=Ate(**{name: errors_m.get(name) for name in Ate.model_fields}),
        all_frames_score=scored.score if scored else None,
        all_frames=curve,
        rpe_m=Rpe(
            final=None if at_rest else _final_rpe(device, frame_times_s),
            shown=None if at_rest else _shown_rpe(device, frame_times_s),
        ),
        scale_error=_scale_error(device),
        jumps_m=_jumps(device),
    )


def complete_scores(device: DeviceFiles, frame_times_s: Array | None = None) -> None:
    """Fill in the scores that the device's entry lacks, by default over the rows of frames.csv."""
    entry = device.entry
    if "all_frames_score" in entry.model_fields_set:
        return
    if frame_times_s is None:
        frame_times_s = device.frames["time_s"]
        if not len(frame_times_s):
            return
    scored = scores(device, frame_times_s)
    for key in scored.model_fields_set - entry.model_fields_set:
        setattr(entry, key, getattr(scored, key))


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
    if fitted is None or fitted.scale <= 0 or _has_no_scale(fitted, _SCALE_ERROR_RADIUS_M):
        return None
    return 1 / fitted.scale - 1


def _has_no_scale(fitted: Comparison, radius_m: float) -> bool:
    """Whether the true path stays within the radius, and is hardly larger than the errors."""
    true_radius_m = np.sqrt(fitted.true.var(axis=0).sum())
    return bool(true_radius_m < min(radius_m, _RADIUS_IN_ERRORS * fitted.rmse_m))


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


def _jumps(device: DeviceFiles) -> Jumps:
    if "jump" not in device.frames.names:
        return Jumps()
    frames, sizes_m = jumps_m(device)
    known_m = sizes_m[np.isfinite(sizes_m)] if len(frames) else np.zeros(1)
    if not len(known_m):
        return Jumps(count=len(frames), mean=None, max=None)
    return Jumps(count=len(frames), mean=float(known_m.mean()), max=float(known_m.max()))
