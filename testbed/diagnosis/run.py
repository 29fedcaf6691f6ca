"""Runs every check on what a device left in its folder. It comes after the run has ended."""

from collections.abc import Callable, Iterable
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from slam_core.arrays import Array
from testbed.diagnosis import tracking_loss
from testbed.diagnosis.bundle_adjustment import Fit, fit_motion, fit_rotation
from testbed.diagnosis.calibration import calibration_warning
from testbed.diagnosis.clips import Footage, ReadImage, track_clips
from testbed.diagnosis.hypotheses import best_fault
from testbed.diagnosis.inertial import ImuComparison
from testbed.diagnosis.second_images import depth_hypotheses, right_hypotheses
from testbed.diagnosis.truth import truth_warnings
from testbed.results.run_files import DeviceFiles
from testbed.results.schema import DeviceSummary
from testbed.scoring.ate import SAME_FRAME_S, nearest
from testbed.sequences import Sequence
from testbed.system.failures import describe_failure

_Verdicts = dict[tuple[str, int, float, float], list[str]]  # by check, sequence and time range

_MIN_CLIPS_AGAINST_A_MAP = 3  # fewer cannot say that a map rests on no parallax


def diagnose(
    devices: Iterable[tuple[Path, Sequence]],
    footage: bool = True,
    entries: Iterable[DeviceSummary] = (),
) -> list[str]:
    """Warnings for each device's folder and sequence. A check that fails is one more warning.

    Without `footage`, the checks that read images are left out. `entries` are from the summary.
    """
    warnings: list[str] = []
    verdicts: _Verdicts = {}
    entry_of = {entry.name: entry for entry in entries}
    for folder, sequence in devices:
        if (folder / "frames.csv").is_file():
            files = DeviceFiles(folder, entry_of.get(folder.name, DeviceSummary()))
            device = _Device(files, sequence, verdicts)
            checks: dict[str, Callable[[], list[str]]] = {
                "the calibration": partial(device.once, device.check_lens),
                "the right or depth images": partial(device.once, device.check_second_images),
            }
            checks = (checks if footage else {}) | {
                "the IMU": device.check_imu,
                "tracking": device.check_losses,
                "the ground truth": device.check_truth,
            }
            for what, check in checks.items():
                try:
                    with np.errstate(all="ignore"):
                        found = check()
                except Exception as error:  # The results are worth more than a check of them.
                    found = [f"{what} could not be checked: {describe_failure(error)}"]
                warnings += [f"{folder.name}: {each}" for each in found]
    return warnings


def scale_fault(sequence: Sequence, factor: float) -> str:
    """What is wrong with the sensor that gives the scale, if the path should be larger by this."""
    if right := sequence.rig.right:
        given_m = np.linalg.norm(right.left_from_right[:3, 3])
        return f"the baseline is about {given_m * factor:.3g} m instead of {given_m:.3g}"
    if (depth := sequence.second_images) and depth.depth_scale:
        units = depth.depth_scale / factor
        round_units = float(f"{units:.1g}")
        units = round_units if abs(round_units / units - 1) < 0.05 else float(f"{units:.2g}")
        return f"the depth's unit is wrong, and needs --depth-scale {units:g}"
    return "the IMU gave the map a wrong scale"


class _Device:
    """One device's checks. `verdicts` is shared with other devices that played the same frames."""

    def __init__(self, files: DeviceFiles, sequence: Sequence, verdicts: _Verdicts) -> None:
        self._files, self._sequence, self._verdicts = files, sequence, verdicts
        self._needs_parallax = not sequence.rig.measures_depth
        self._sensors_agree = True

    @cached_property
    def _states(self) -> Array:
        return self._files.frames.words("state")

    def _footage_of(self, read: ReadImage) -> Footage:
        """The images that go with frames.csv, row for row."""
        sequence, times_s = self._sequence, self._files.frames["time_s"]
        indices = nearest(times_s, sequence.times_s, np.inf)[1].tolist()
        return Footage(lambda row: read(indices[row]), times_s, sequence.rig.camera)

    @cached_property
    def _footage(self) -> Footage:
        return self._footage_of(self._sequence.image)

    @cached_property
    def _fits(self) -> tuple[Fit, Fit] | None:
        """A few clips, explained by rotation alone and by general motion."""
        clips = track_clips(self._footage, self._files.trajectory("final"))
        if not len(clips.pixels):
            return None
        rotation = fit_rotation(clips, self._footage.camera)
        return rotation, fit_motion(rotation)

    def once(self, check: Callable[[], list[str]]) -> list[str]:
        """A check of the images, unless it was made for another device."""
        if len(self._states) < 2:
            return []
        times_s = self._footage.times_s
        key = (check.__name__, id(self._sequence), times_s[0], times_s[-1])
        if key not in self._verdicts:
            self._verdicts[key] = check()
        self._sensors_agree &= not self._verdicts[key]
        return self._verdicts[key]

    def check_lens(self) -> list[str]:
        if self._fits is None:
            return []
        rotation, motion = self._fits
        warnings = [warning] if (warning := calibration_warning(motion)) else []
        # A wrong lens makes turning look like parallax, and so can start a map on nothing.
        doubtful = bool(warnings) or not tracking_loss.with_parallax(rotation, motion).any()
        if (
            doubtful
            and self._needs_parallax
            and "tracking" in self._states
            and len(motion.clips.pixels) >= _MIN_CLIPS_AGAINST_A_MAP
            and tracking_loss.has_rotated(rotation)
            and tracking_loss.motion_without_parallax(self._footage)
        ):
            warnings.append(
                f"the camera only turned, so its positions mean little. {tracking_loss.SIDEWAYS}"
            )
        return warnings

    def check_second_images(self) -> list[str]:
        rig, second, fault = self._sequence.rig, self._footage_of(self._sequence.second), None
        if rig.right:
            fault = best_fault(right_hypotheses(self._footage, second, rig))
        elif rig.depth and self._fits:
            usable = tracking_loss.with_parallax(*self._fits)
            fault = best_fault(depth_hypotheses(self._fits[1], usable, second))
        return [fault] if fault else []

    def check_imu(self) -> list[str]:
        rig, samples, body = self._sequence.rig, self._sequence.imu, self._files.trajectory("final")
        if samples is None or body is None:
            return []
        comparison = ImuComparison(body, samples, rig.body_from_camera)
        fault = comparison.fault(partial(scale_fault, self._sequence) if rig.right else None)
        self._sensors_agree &= not fault
        slam = self._files.entry.slam
        if slam and slam.imu_initialised_s is None:
            return [f"the IMU never started: {fault or comparison.why_not_initialised()}"]
        return [fault] if fault else []

    def check_truth(self) -> list[str]:
        truth, final = self._sequence.recorded_truth, self._files.trajectory("final")
        # The faults of a sensor, or a body's poses in a map of no scale, could pass for its own.
        in_metres = bool((self._files.frames["in_metres"] == 1).any())
        is_sound = self._sensors_agree and (in_metres or not self._sequence.rig.imu)
        if truth is None or final is None or not is_sound:
            return []
        return truth_warnings(final, truth, in_metres, partial(scale_fault, self._sequence))

    def check_losses(self) -> list[str]:
        if len(self._states) < 2:
            return []
        posed = np.zeros(len(self._states), dtype=bool)
        if (final := self._files.trajectory("final")) is not None:
            posed[nearest(self._footage.times_s, final.times_s, SAME_FRAME_S)[0]] = True
        numbers = self._files.frames["frame"].astype(int)
        return tracking_loss.loss_warnings(
            self._footage, self._states, numbers, posed, self._needs_parallax
        )
