import contextlib
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from slam_core.errors import MessageError
from slam_core.geometry import make_pose, move_poses
from slam_core.protocol import payloads
from slam_core.protocol.advice import Advice, decode_advice, encode_advice
from slam_core.protocol.compact import stateless
from slam_core.protocol.compact.bits import LIMIT, BitReader, BitWriter
from slam_core.protocol.compact.keyframes import (
    REMEMBERED_KEYFRAMES,
    KeyframeDecoder,
    KeyframeEncoder,
    can_encode,
)
from slam_core.protocol.reference_depths import REFERENCE_DEPTHS, pick_reference_depths
from tests.scenes import CAMERA, DEPTH_RIG, INERTIAL_RIG, RIG, STEREO_RIG, imu_samples, make_scene

COUNT = REMEMBERED_KEYFRAMES + 4
SCENE = make_scene(COUNT, step_s=0.2)
RIGS = [RIG, INERTIAL_RIG, STEREO_RIG, replace(STEREO_RIG, imu=INERTIAL_RIG.imu), DEPTH_RIG]


def keyframe(index, anchor, rig=RIG, scale=1.0, seed=0):
    """Some of its landmarks have no position, some no descriptor and some no depth."""
    random, seen = np.random.default_rng([seed, index]), SCENE.seen[index]
    poses = move_poses(make_pose(scale * np.eye(3), np.array([100.0, 0, 0])), SCENE.poses)
    offsets = SCENE.points[SCENE.seen[anchor]] - SCENE.poses[anchor, :3, 3]
    reference_landmarks = pick_reference_depths(
        SCENE.seen[anchor], scale * np.linalg.norm(offsets, axis=1)
    )
    message = payloads.decode_keyframe(SCENE.message(index, poses, anchor, scale=scale))
    depths = SCENE.inverse_depths(index) * random.choice([1, 1, 1, 0, -1e-6], len(seen))
    return replace(
        message,
        gravity_aligned=rig.imu is not None,
        motion=random.normal(size=9) * (rig.imu is not None),
        anchor_landmarks=reference_landmarks[0],
        anchor_distances=reference_landmarks[1],
        shapes=random.integers(0, 256, len(seen)),
        distances=message.distances * (random.random(len(seen)) < 0.8),
        descriptors=message.descriptors[: random.integers(len(seen))],
        inverse_depths=depths if rig.measures_depth else None,
    )


def assert_alike(sent, got):
    order = np.argsort(got.landmarks)
    assert got.landmarks[order].tolist() == sent.landmarks.tolist()
    for name in ("keyframe_id", "time_s", "map_id", "gravity_aligned", "anchor_id"):
        assert getattr(got, name) == getattr(sent, name)
    assert np.allclose(got.pose, sent.pose, atol=2e-5) and np.allclose(got.motion, sent.motion)
    steps = got.pixels[order].astype(int) - sent.pixels
    assert abs(steps).max() * payloads.pixel_step_px(CAMERA) < 0.05
    assert np.allclose(got.distances[order], sent.distances, rtol=0.004, atol=0)
    turns = np.subtract(np.divmod(got.shapes[order].astype(int), 16), np.divmod(sent.shapes, 16))
    assert set(turns[0] % 16) <= {15, 0, 1} and abs(turns[1]).max() <= 1
    described = got.landmarks[: len(got.descriptors)]
    assert sorted(described) == sent.landmarks[: len(sent.descriptors)].tolist()
    assert (got.descriptors == SCENE.descriptors[described]).all()
    if sent.inverse_depths is not None:
        assert np.allclose(got.inverse_depths[order], sent.inverse_depths, atol=4e-4)
        assert ((got.inverse_depths[order] == 0) == (sent.inverse_depths == 0)).all()


@given(
    st.sampled_from(RIGS),
    st.lists(st.tuples(st.integers(0, COUNT - 1), st.sampled_from([1, 1, 0.01, 3])), max_size=6),
    st.integers(0, 9),
)
@settings(max_examples=40)
def test_keyframes_arrive_alike_when_skipped_late_repeated_or_rescaled(rig, uploads, seed):
    encoder, decoder, sent = KeyframeEncoder(rig), KeyframeDecoder(rig), set()
    for index, scale in uploads:
        anchor = min(sent - {index}, key=lambda each: abs(each - index), default=-1)
        message = keyframe(index, anchor, rig, scale, seed)
        got = decoder.decode(encoder.encode(message))
        assert_alike(message, got)
        sent.add(index)
        if anchor >= 0:
            assert np.allclose(got.anchor_pose, message.anchor_pose, atol=1e-4)
            offsets = SCENE.points[got.anchor_landmarks] - SCENE.poses[anchor, :3, 3]
            true = scale * np.linalg.norm(offsets, axis=1)
            errors = (got.anchor_distances / true - 1)[got.anchor_distances > 0]  # zeros fill up
            assert len(errors) >= REFERENCE_DEPTHS // 2
            assert abs(errors).max() < 0.01 and abs(np.median(errors)) < 0.003


def test_both_sides_forget_the_same_keyframes_and_a_carried_feature_is_cheap():
    encoder, decoder, sizes = KeyframeEncoder(RIG), KeyframeDecoder(RIG), []
    for index, anchor in [*((each, each - 1) for each in range(COUNT)), (1, 0)]:
        message = keyframe(index, anchor)
        message = replace(message, descriptors=message.descriptors[:0], shapes=0 * message.shapes)
        payload = encoder.encode(message)
        assert_alike(message, decoder.decode(payload))
        sizes.append(len(payload) / len(message.landmarks))
    assert max(sizes[1:-1]) < 3.8 and min(sizes[0], sizes[-1]) > 5


def test_a_keyframe_of_another_stream_is_refused():
    encoder = KeyframeEncoder(RIG)
    encoder.encode(keyframe(0, -1))
    with pytest.raises(MessageError, match="unknown keyframe"):
        KeyframeDecoder(RIG).decode(encoder.encode(keyframe(1, 0)))


def test_what_the_decoder_would_refuse_is_known_beforehand():
    message = keyframe(0, -1)
    assert can_encode(message)
    assert not can_encode(replace(message, pose=message.pose * np.nan))
    assert not can_encode(replace(message, landmarks=message.landmarks // 2))


@given(st.lists(st.lists(st.integers(-LIMIT, LIMIT) | st.integers(-9, 9), max_size=9), min_size=1))
def test_numbers_come_back_exactly(arrays):
    out = BitWriter()
    out.flags([True])
    for each in arrays:
        out.signed(each)
    bits = BitReader("numbers", out.payload(), 2**20)
    assert bits.flags(1) and [bits.signed(len(each)).tolist() for each in arrays] == arrays
    bits.finish()


@given(st.integers(1, 900), st.floats(0, 2e9), st.sampled_from([0, 0.03, 30]))
@settings(max_examples=30)
def test_imu_samples_keep_their_times_and_their_integral(count, start_s, noise):
    samples = imu_samples(4.5)[:count] + np.random.default_rng(0).normal(size=(count, 7)) * (
        1e-5,
        *[noise] * 6,
    )
    samples[:, 0] += start_s
    errors = stateless.decode_imu(stateless.encode_imu(samples)) - samples
    assert abs(errors[:, 0]).max() < 1e-6
    assert (abs(errors[:, 1:].cumsum(axis=0)) <= 0.501 * stateless.IMU_STEPS[1:]).all()
    assert stateless.can_encode_imu(samples) and not stateless.can_encode_imu(samples + 1e11)


def correction(count, seed=0):
    random = np.random.default_rng(seed)
    reference_landmarks = random.integers(0, 2**32, (count, 1)) // 2 + random.integers(
        0, 500, (count, 16)
    )
    return payloads.MapCorrection(
        random.permutation(count),
        random.choice([0, 2**16], count),
        random.random(count) < 0.5,
        SCENE.poses[:count],
        random.normal(size=(count, 9)) * (seed % 2),
        reference_landmarks,
        random.uniform(1, 9, (count, REFERENCE_DEPTHS))
        * (random.random((count, REFERENCE_DEPTHS)) < seed / 4),
        random.integers(0, 99, (seed, 2)),
    )


@given(st.integers(0, COUNT), st.integers(0, 5))
@settings(max_examples=30)
def test_a_correction_arrives_alike_in_under_half_the_bytes(count, seed):
    sent = correction(count, seed)
    payload = stateless.encode_correction(sent)
    got = stateless.decode_correction(payload)
    assert len(payload) < len(payloads.encode_correction(sent)) / 2
    for name in ("keyframe_ids", "map_ids", "gravity_aligned", "loops"):
        assert np.array_equal(getattr(got, name), getattr(sent, name))
    assert np.allclose(got.poses, sent.poses, atol=1e-6) and np.allclose(got.motions, sent.motions)
    totals = [
        [np.log(distances[distances > 0]).sum(), ids[distances > 0].sum() % 1009]
        for each in (got, sent)
        for ids, distances in zip(each.reference_landmarks, each.reference_distances, strict=True)
    ]
    assert np.allclose(totals[:count], totals[count:], atol=0.011)


def test_advice_comes_back():
    advice = Advice([1, 2], [], [2**32 - 1], [7])
    assert decode_advice(encode_advice(advice)) == advice


def examples():
    """A good payload for each decoder, which gives what it decodes in its plain form."""
    encoder = KeyframeEncoder(STEREO_RIG)
    first, second = (
        encoder.encode(replace(keyframe(i, i - 1, STEREO_RIG), descriptors=SCENE.descriptors[:1]))
        for i in (0, 1)
    )

    def plain_keyframe(payload):
        decoder = KeyframeDecoder(STEREO_RIG)
        decoder.decode(first)
        return payloads.encode_keyframe(decoder.decode(payload))

    return [
        (second, plain_keyframe),
        (
            stateless.encode_imu(imu_samples(0)),
            lambda data: payloads.encode_imu(stateless.decode_imu(data)),
        ),
        (
            stateless.encode_correction(correction(3, 3)),
            lambda data: payloads.encode_correction(stateless.decode_correction(data)),
        ),
        (encode_advice(Advice([1], [2], [3])), lambda data: encode_advice(decode_advice(data))),
    ]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("number", range(4))
def test_damaged_bytes_raise_only_message_errors(number):
    good, decode = examples()[number]
    random = np.random.default_rng(number)
    for changed in (good[:-1], good + b"\0", b""):
        with pytest.raises(MessageError):
            decode(changed)
    for _ in range(150):
        damaged = np.frombuffer(good, np.uint8).copy()
        places = (len(good) * random.random(random.integers(1, 4)) ** 2).astype(int)
        damaged[places] = random.choice([0, 255, random.integers(256)], len(places))
        with contextlib.suppress(MessageError):
            decode(damaged.tobytes())
