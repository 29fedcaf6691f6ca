"""Detects an accelerometer whose sign is reversed.

Such a one still reads 9.81 m/s2, so only motion reveals it. Its readings, rotated by the tracked
poses and integrated twice, must correlate with the visual path. Velocity and gravity add a
parabola, which is removed from both; the map's scale does not matter.
"""

import itertools

import numpy as np

from slam_core.arrays import Array
from testbed.scoring.trajectory import Trajectory
from testbed.text.numeric_table import interpolate

_WINDOW_S = 2.5  # longer, and a slight tilt lets gravity drown the motion
_MIN_POSES, _MAX_GAP_S = 10, 0.5
_MAX_WINDOWS = 60
_MIN_CORRELATION = 0.7  # a typical correlation of the two paths that cannot be chance
_MARGIN = 0.5  # by which the signs as given must fall short of it
_AS_GOOD = 0.05
_SIGNS = np.array(list(itertools.product((1, -1), repeat=3)))  # none reversed first, all last


def accelerometer_warning(body: Trajectory, samples: Array, body_from_camera: Array) -> str | None:
    """A warning if reversing some axes fits the trajectory `body`, whose scale may be any."""
    duration_s = body.times_s[-1] - body.times_s[0]
    count = min(int(2 * duration_s / _WINDOW_S) - 1, _MAX_WINDOWS)
    starts_s = body.times_s[0] + np.linspace(0, duration_s - _WINDOW_S, max(count, 0))
    windows = [body.between(start_s, start_s + _WINDOW_S) for start_s in starts_s]
    found = [
        _correlations(window, samples, body_from_camera)
        for window in windows
        if len(window.times_s) >= _MIN_POSES and np.diff(window.times_s).max() <= _MAX_GAP_S
    ]
    if len(found) < 2:
        return None
    correlations, excitations_m = map(np.array, zip(*found, strict=True))
    # At rest or at a steady speed the correlation is that of two noises.
    typical = np.median(
        correlations[excitations_m >= 0.2 * np.percentile(excitations_m, 80)], axis=0
    )
    best = -1 if typical[-1] > typical.max() - _AS_GOOD else int(typical.argmax())
    if typical[best] < _MIN_CORRELATION or typical[0] > typical[best] - _MARGIN:
        return None
    axes = [axis for axis, sign in zip("xyz", _SIGNS[best], strict=True) if sign < 0]
    where = ", as iPhones log it" if len(axes) == 3 else f" along {' and '.join(axes)}"
    columns = "three columns" if len(axes) == 3 else "column" + "s" * (len(axes) - 1) + " for that"
    return (
        f"the accelerometer's sign is reversed{where}: its correlation with the camera's motion is "
        f"{typical[0]:+.2f}, and {typical[best]:+.2f} once reversed. Multiply its {columns} by -1; "
        "at rest, the axis that points up must read +9.81 m/s2."
    )


def _correlations(body: Trajectory, samples: Array, body_from_camera: Array) -> tuple[Array, float]:
    """How the inertial and visual paths correlate for each choice of signs; the excitation."""
    times_s = body.times_s - body.times_s[0]
    first, last = np.searchsorted(samples[:, 0], body.times_s[[0, -1]])
    inside = samples[max(first - 1, 0) : last + 1]
    sample_times_s = inside[:, 0] - body.times_s[0]
    rotations = _resampled(body.poses[:, :3, :3], times_s, sample_times_s)
    integrals = rotations * inside[:, None, 4:7]  # in the world, one column for each axis
    for _ in range(2):
        steps = (integrals[1:] + integrals[:-1]) / 2 * np.diff(sample_times_s)[:, None, None]
        integrals = np.concatenate([np.zeros((1, 3, 3)), steps.cumsum(axis=0)])
    lever = body.poses[:, :3, :3] @ body_from_camera[:3, 3]
    inertial = _detrended(
        times_s, _resampled(integrals, sample_times_s, times_s) @ _SIGNS.T + lever[..., None]
    )
    visual = _detrended(times_s, (body.positions + lever)[..., None])
    sizes = np.linalg.norm(inertial, axis=0)
    correlations = visual[:, 0] @ inertial / np.maximum(sizes * np.linalg.norm(visual), 1e-30)
    return correlations, float(sizes.min() / np.sqrt(len(times_s)))


def _resampled(matrices: Array, times_s: Array, at_s: Array) -> Array:
    return interpolate(at_s, times_s, matrices.reshape(-1, 9)).reshape(-1, 3, 3)


def _detrended(times_s: Array, paths: Array) -> Array:
    """Paths (n, 3, k) less their least-squares parabolas, each as one column."""
    basis, flat = np.linalg.qr(np.vander(times_s, 3))[0], paths.reshape(len(paths), -1)
    return (flat - basis @ (basis.T @ flat)).reshape(-1, paths.shape[-1])
