import gtsam
import numpy as np
import pytest

from slam_core.geometry import exp_rotation, log_rotation, transposed
from slam_core.sensors.imu import ImuLog, preintegrate
from tests.scenes import NOISE, body_poses, imu_samples, numeric_jacobian, velocities

BIAS = np.array([0.01, -0.02, 0.03, 0.1, -0.05, 0.08])


def between(samples, begin_s, end_s, bias=np.zeros(6)):  # noqa: B008
    return preintegrate(samples, np.array([begin_s]), np.array([end_s]), bias[None], NOISE)


def test_steady_turn_with_steady_thrust_has_its_closed_form():
    rate, thrust, duration = 1.3, 2.0, 1.5
    samples = np.column_stack(
        [np.arange(0, 2, 0.005), np.tile([0, 0, rate, thrust, 0, 0], (400, 1))]
    )
    motion, angle = between(samples, 0.1012, 0.1012 + duration), rate * duration
    assert np.allclose(motion.rotations[0], exp_rotation(np.array([0, 0, angle])), atol=1e-9)
    velocity = thrust / rate * np.array([np.sin(angle), 1 - np.cos(angle), 0])
    position = thrust / rate**2 * np.array([1 - np.cos(angle), angle - np.sin(angle), 0])
    assert np.allclose(motion.velocities[0], velocity, atol=2e-5)
    assert np.allclose(motion.positions[0], position, atol=2e-5)


def test_prediction_follows_a_known_flight():
    times_s = np.array([1.0, 3.0])
    motion = between(imu_samples(4, BIAS), *times_s, BIAS)
    pose, velocity = motion.predict(body_poses(times_s)[0], velocities(times_s)[0])
    assert np.allclose(pose[0], body_poses(times_s)[1], atol=2e-4)
    assert np.allclose(velocity[0], velocities(times_s)[1], atol=2e-4)


def test_motion_and_covariance_agree_with_gtsam():
    samples = imu_samples(2, BIAS)
    parameters = gtsam.PreintegrationParams.MakeSharedU(9.81)
    parameters.setGyroscopeCovariance(NOISE.gyro_noise**2 * np.eye(3))
    parameters.setAccelerometerCovariance(NOISE.accel_noise**2 * np.eye(3))
    parameters.setIntegrationCovariance(np.zeros((3, 3)))
    theirs = gtsam.PreintegratedImuMeasurements(
        parameters, gtsam.imuBias.ConstantBias(BIAS[3:], BIAS[:3])
    )
    for time_s in np.arange(0.5, 1.0 - 1e-9, 1e-4) + 5e-5:  # small steps: theirs is first order
        reading = np.array([np.interp(time_s, samples[:, 0], column) for column in samples.T[1:]])
        theirs.integrateMeasurement(reading[3:], reading[:3], 1e-4)
    ours = between(samples, 0.5, 1.0, BIAS)
    assert np.allclose(ours.rotations[0], theirs.deltaRij().matrix(), atol=1e-6)
    assert np.allclose(ours.positions[0], theirs.deltaPij(), atol=1e-4)
    assert np.allclose(ours.velocities[0], theirs.deltaVij(), atol=2e-4)
    order = [3, 4, 5, 0, 1, 2, 6, 7, 8]
    expected = theirs.preintMeasCov()[np.ix_(order, order)]
    # The two express errors along slightly different axes; the spectrum does not depend on them.
    assert np.allclose(
        np.linalg.eigvalsh(ours.covariances[0]), np.linalg.eigvalsh(expected), rtol=0.02, atol=0
    )


def test_bias_derivatives_match_finite_differences():
    samples = imu_samples(2)
    motion = between(samples, 0.3, 1.4, BIAS)

    def state(change):
        other = between(samples, 0.3, 1.4, BIAS + change)
        turn = log_rotation(transposed(motion.rotations) @ other.rotations)
        return np.hstack([other.positions, turn, other.velocities])[0]

    assert np.allclose(motion.by_bias[0], numeric_jacobian(state, 6), atol=1e-4)


@pytest.mark.parametrize(
    ("begin_s", "end_s", "covered"),
    [(0, 0.9, True), (0.5, 2.5, False), (2.5, 4, False), (-2, 0.5, False)],
)
def test_an_interval_with_missing_samples_is_not_covered(begin_s, end_s, covered):
    samples = imu_samples(3)
    samples = samples[(samples[:, 0] < 1) | (samples[:, 0] > 2.1)]
    assert between(samples, begin_s, end_s).covered[0] == covered


@pytest.mark.parametrize("gap_s", [0.05, 0.2, 0.8])
def test_a_gap_is_bridged_with_a_covariance_that_holds_its_error(gap_s):
    samples = imu_samples(12)
    samples[:, 4:] += np.random.default_rng(0).normal(0, 0.7, (len(samples), 3))  # a drone's
    ratios = []
    for start_s in np.arange(2.0, 10, 0.25):
        kept = (samples[:, 0] <= start_s) | (samples[:, 0] >= start_s + gap_s)
        whole, bridged = (
            between(x, start_s - 0.1, start_s + 0.9) for x in (samples, samples[kept])
        )
        assert bridged.covered[0]
        errors = (bridged.velocities - whole.velocities)[0]
        ratios.append(errors**2 / bridged.covariances[0].diagonal()[6:])
    assert 0.1 < np.sqrt(np.mean(ratios)) < 1.3


def test_the_log_takes_each_sample_once():
    samples, log = imu_samples(10), ImuLog()
    for part in (samples[:0], samples[:900], samples[500:1500], samples[:10], samples[1500:]):
        log.extend(part)
    assert np.array_equal(log.samples, samples)


def test_a_log_lets_go_of_the_samples_that_are_no_longer_needed():
    log, samples = ImuLog(), np.arange(20_000.0)[:, None] * np.ones(7)
    for batch in np.split(samples, 200):
        log.needed_from_s = batch[0, 0] - 500
        log.extend(batch)
        assert len(log.samples) <= 1024
        assert np.array_equal(log.samples[-600:], samples[: int(batch[-1, 0]) + 1][-600:])
