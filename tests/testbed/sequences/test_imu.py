"""An IMU that cannot be used is refused with its cause."""

import re

import numpy as np
import pytest

from testbed.sequences import open_sequence


def rewrite(folder, change):
    path = folder / "mav0/imu0/data.csv"
    np.savetxt(path, change(np.loadtxt(path, delimiter=",")), fmt="%.17g", delimiter=",")


def without(rows, start_s, end_s):
    return rows[(rows[:, 0] <= start_s * 1e9) | (rows[:, 0] >= end_s * 1e9)]


def delayed(rows, delay_s):
    return rows + np.array([delay_s * 1e9, *[0] * 6])


FAULTS = {
    "units seem to be g,": lambda rows: rows / [1, 1, 1, 1, 9.81, 9.81, 9.81],
    "cm/s2 or milli-g": lambda rows: rows * [1, 1, 1, 1, 100, 100, 100],
    "gravity was taken out": lambda rows: rows - [0, 0, 0, 0, *rows[:, 4:].mean(axis=0)],
    "degrees a second": lambda rows: rows * [1, 57.3, 57.3, 57.3, 1, 1, 1],
    "columns seem to be swapped": lambda rows: rows[:, [0, 4, 5, 6, 1, 2, 3]],
    "another clock.* 3600.000 to 3621.995 s, the frames from 1.000": lambda rows: delayed(
        rows, 3600
    ),
    "does not cover": lambda rows: without(rows, 6, 99),
    "line 602: the IMU has a gap of 1.50 s, 2.0 s into": lambda rows: without(rows, 3, 4.5),
    "10 samples a second": lambda rows: rows[::20],
    "line 501: time goes backwards": lambda rows: np.vstack([rows[:500], rows[200:]]),
    "spreadsheet may have rounded": lambda rows: np.column_stack(
        [rows[:, 0].round(-9), rows[:, 1:]]
    ),
    "line 8: 'nan' in column 1 is not a finite": lambda rows: np.insert(rows, 7, np.nan, axis=0),
    "line 1: has 4 columns; expected a time, gyroscope": lambda rows: rows[:, :4],
}


@pytest.mark.parametrize("cause", FAULTS)
def test_a_fault_is_named_and_does_not_stop_a_mono_run(folder, refused, cause):
    rewrite(folder, FAULTS[cause])
    assert "imu0/data.csv" in refused(folder, cause, sensor="mono-inertial")
    assert open_sequence(folder).warnings == []


@pytest.mark.parametrize("delay_s", [-5.0, 0.8])
def test_a_clock_offset_within_the_recording_is_measured_and_can_be_given(folder, refused, delay_s):
    true = open_sequence(folder, sensor="mono-inertial").imu
    rewrite(folder, lambda rows: delayed(rows, delay_s))
    found = re.search(
        r"if (\S+) s is added", refused(folder, "another clock", sensor="mono-inertial")
    )
    assert float(found[1]) == pytest.approx(delay_s, abs=0.06)
    path = folder / "mav0/cam0/sensor.yaml"
    path.write_text(path.read_text().replace("cam_imu: 0.0", f"cam_imu: {delay_s}"))
    mended = open_sequence(folder, sensor="mono-inertial")
    np.testing.assert_allclose(mended.imu[1:1900], true[1:1900], atol=1e-9)
    assert mended.warnings == []


def test_a_real_imu_eighteen_leap_seconds_off_is_found(data, tmp_path, refused):
    original = data / "euroc/MH_05_clip/mav0"
    (tmp_path / "mav0/imu0").mkdir(parents=True)
    (tmp_path / "mav0/cam0").symlink_to(original / "cam0")
    for name in ("data.csv", "sensor.yaml"):
        (tmp_path / "mav0/imu0" / name).write_bytes((original / "imu0" / name).read_bytes())
    rewrite(tmp_path, lambda rows: delayed(rows, 18))
    found = re.search(
        r"if (\S+) s is added", refused(tmp_path, "another clock", sensor="mono-inertial")
    )
    assert float(found[1]) == pytest.approx(18, abs=0.011)


@pytest.mark.parametrize(
    ("change", "warning"),
    [
        (lambda rows: without(rows, 3, 3.2), "gap of 0.20 s"),
        (lambda rows: np.insert(rows, 50, rows[50], axis=0), "repeat the time"),
        (lambda rows: rows[:, [0, 2, 3, 1, 4, 5, 6]], "does not agree with how the images turn"),
    ],
)
def test_a_doubtful_imu_gives_one_warning(folder, change, warning):
    rewrite(folder, change)
    sequence = open_sequence(folder, sensor="mono-inertial")
    assert len(sequence.warnings) == 1 and warning in sequence.warnings[0]
    assert np.all(np.diff(sequence.imu[:, 0]) > 0)


def test_a_gap_after_the_last_frame_does_not_matter(folder):
    rewrite(folder, lambda rows: without(rows, 12, 18))
    assert open_sequence(folder, sensor="mono-inertial").warnings == []


def test_playback_reads_no_ground_truth(folder):
    (folder / "mav0/state_groundtruth_estimate0/data.csv").write_text("never read")
    sequence = open_sequence(folder, sensor="mono-inertial", playback_only=True)
    assert sequence.ground_truth is None and len(sequence.imu) > 1600
