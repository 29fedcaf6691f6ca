"""Faults of the ground truth are named with the options that mend them, and drift is none."""

import re
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from testbed.diagnosis.truth import truth_warnings
from testbed.scoring.ate import ate
from testbed.scoring.trajectory import Trajectory, make_poses
from testbed.scoring.truth import RecordedTruth, TruthCorrection

MOUNTING = make_poses(Rotation.from_euler("z", 90, degrees=True).as_matrix(), [[0, 0.07, 0]])[0]


def body(times_s, seed=0):
    rates, phases = np.random.default_rng(seed).uniform(0.4, 2.5, (2, 3, 6))
    waves = np.sin(times_s[:, None, None] * rates + 5 * phases).sum(axis=1) / 4
    poses = make_poses(Rotation.from_rotvec(waves[:, 3:]).as_matrix(), waves[:, :3] + (3, 1, 2))
    return Trajectory(1000 + times_s, poses)


TRUTH = body(np.arange(-1, 16, 0.01))


def estimate(scale=1.0, seed=0):
    times_s, poses = body(np.arange(0, 15, 0.05), seed)
    noise = np.random.default_rng(1).normal(0, 0.002, (2, len(times_s), 3))
    poses = poses @ MOUNTING @ make_poses(Rotation.from_rotvec(noise[0]).as_matrix(), noise[1])
    steps = np.diff(poses[:, :3, 3], axis=0, prepend=poses[:1, :3, 3])
    poses[:, :3, 3] = (np.reshape(scale, (-1, 1)) * steps).cumsum(axis=0)
    return Trajectory(times_s, body(np.zeros(1), 5).poses @ poses)


def warnings(truth, poses, in_metres=True, given=None):
    recorded = RecordedTruth(truth, given or TruthCorrection(), MOUNTING)
    return truth_warnings(poses, recorded, in_metres, lambda factor: f"it needs {factor:.1f}")


def mended(truth, warning):
    options = dict(re.findall(r"--truth-(\w+) (\S+)", warning))
    options |= {key: float(options[key]) for key in options.keys() & {"offset", "scale"}}
    settings = SimpleNamespace(**{f"truth_{key}": value for key, value in options.items()})
    return TruthCorrection.of(settings).applied(truth)


def late(seconds, truth=TRUTH):
    return truth._replace(times_s=truth.times_s + seconds)


def changed(left=(1, 1, 1), right=None, truth=TRUTH):
    left = np.diag([*left, 1.0])
    return truth._replace(
        poses=left @ truth.poses @ (np.linalg.inv(left) if right is None else right)
    )


def placed(degrees, lever):
    turn = Rotation.from_rotvec(degrees, degrees=True).as_matrix()
    return changed(right=make_poses(turn, np.array([lever]))[0])


FAULTS = {
    "clock is 0.130 s behind": late(-0.13),
    "clock is 0.040 s ahead": late(0.04),
    "clock is 1700000000.000 s ahead": late(1.7e9),
    r"mirrored \(left-handed\)\. With --truth-mirror y it": changed((1, -1, 1)),
    "With --truth-mirror z it": changed((1, 1, -1)),
    "poses are world-to-camera": TRUTH._replace(poses=np.linalg.inv(TRUTH.poses)),
    "rotations are world-to-camera": TRUTH._replace(
        poses=make_poses(TRUTH.poses[:, :3, :3].mT, TRUTH.positions)
    ),
    "0.13 m away": placed((0, 0, 0), (0.05, 0, -0.12)),
    "2.00 m away.*90 degrees": placed((90, 0, 0), (0, 2, 0)),
    "ahead.*mirrored": late(3, changed((-1, 1, 1))),
}


@pytest.mark.parametrize("in_metres", [True, False])
@pytest.mark.parametrize("words", FAULTS)
def test_the_named_options_mend_the_truth(words, in_metres):
    [warning] = warnings(FAULTS[words], estimate(1 if in_metres else 0.3), in_metres)
    assert re.search(words, warning)
    truth = mended(FAULTS[words], warning)
    np.testing.assert_allclose(truth.times_s, TRUTH.times_s, atol=0.002, rtol=0)
    np.testing.assert_allclose(truth.poses, TRUTH.poses, atol=0.01)


@pytest.mark.parametrize(("size", "unit"), [(1000, "millimetres"), (1 / 0.3048, "feet")])
def test_a_unit_is_named(size, unit):
    [warning] = warnings(truth := changed([size] * 3), estimate(1.02))
    assert f"its unit is {unit}" in warning
    np.testing.assert_allclose(mended(truth, warning).poses, TRUTH.poses, atol=1e-3)


def test_one_camera_tells_a_unit_only_by_the_speed():
    [warning] = warnings(changed([1000] * 3), estimate(0.3), in_metres=False)
    assert "--truth-scale 1000 for millimetres" in warning


def test_a_factor_that_is_no_unit_may_be_the_sensors():
    [warning] = warnings(TRUTH, estimate(2.5))
    assert "2.5 times as large" in warning and "Either it needs 0.4, or the ground truth" in warning


def test_positions_alone_tell_the_clock():
    cameras = (TRUTH.poses @ MOUNTING)[:, :3, 3]
    truth = late(0.3, TRUTH._replace(poses=make_poses(np.eye(3), cameras)))
    [warning] = warnings(truth, estimate())
    assert ate(estimate(), mended(truth, warning), with_scale=False) < 0.005


def test_options_that_were_given_count():
    assert warnings(late(2), estimate(), given=TruthCorrection(offset=-2)) == []
    [warning] = warnings(late(2), estimate(), given=TruthCorrection(offset=2, mirror="x"))
    assert "With --truth-offset -2 and without --truth-mirror it" in warning


def test_the_truth_is_not_blamed_for_a_bad_or_a_short_run():
    assert warnings(TRUTH, estimate(np.geomspace(1, 3, 300)), in_metres=False) == []
    for seed in (1, 2, 3):
        assert warnings(TRUTH, estimate(seed=seed)) == []
    for frames in (1, 5, 20, 40):
        assert warnings(TRUTH, Trajectory(*(each[:frames] for each in estimate()))) == []
