import contextlib
import struct
import sys

import cv2
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from slam_core.errors import MessageError, SlamError
from slam_core.protocol.codecs import CODECS, FrameDecoder, FrameEncoder
from slam_core.protocol.codecs.stills import DepthDecoder, DepthEncoder
from slam_core.sensors.camera import Camera
from slam_core.sensors.rig import Rig, RightCamera

WIDTH, HEIGHT = 321, 187  # odd, as KITTI's are
CAMERA = Camera(WIDTH, HEIGHT, 200.0, 200.0, 160.0, 90.0)
NOISE = np.random.default_rng(0).normal(size=(HEIGHT, 1000))
WALL = np.clip(128 + 250 * cv2.GaussianBlur(NOISE, (0, 0), 2), 0, 255).astype(np.uint8)


def picture(index):
    grain = np.random.default_rng(index).integers(0, 5, (HEIGHT, WIDTH), dtype=np.uint8)
    return cv2.add(WALL[:, 3 * index : 3 * index + WIDTH], grain)


def depth():
    metres = np.linspace(1, 3, WIDTH) * (1 + 0.004 * NOISE[:, :WIDTH])
    metres[:, 200:] *= 4
    metres[40:80, 40:80] = 0
    return metres.astype(np.float32)


@pytest.mark.parametrize("codec", CODECS)
def test_size_and_quality_follow_the_target_down_and_up_again(codec):
    encoder, decoder = CODECS[codec][0](), CODECS[codec][1](WIDTH, HEIGHT)
    small, large = {"jpeg": (4000, 14_000), "h264": (700, 4000)}[codec]
    qualities_db = []
    for first, target in ((0, large), (30, small), (60, large)):
        sizes = []
        for index in range(first, first + 30):
            sizes.append(len(data := encoder.encode(picture(index), target)))
            restored = decoder.decode(data)
        assert 0.6 * target < np.mean(sizes[-15:]) < 1.15 * target and not encoder.is_at_best
        qualities_db.append(cv2.PSNR(restored, picture(index)))
    assert min(qualities_db[::2]) > qualities_db[1] + 2 > 24


@pytest.mark.parametrize("codec", CODECS)
@pytest.mark.parametrize("target", [0, 1e9])
def test_any_target_gives_an_image(codec, target):
    encoder, decoder = CODECS[codec][0](), CODECS[codec][1](WIDTH, HEIGHT)
    for index in range(5):
        restored = decoder.decode(encoder.encode(picture(index), target))
        assert restored.shape == (HEIGHT, WIDTH) and restored.flags.c_contiguous
    assert encoder.is_at_best == (target > 0)
    assert cv2.PSNR(restored, picture(index)) > (35 if target else 12)


def test_depth_keeps_its_holes_and_is_right_to_a_two_thousandth():
    given = depth()
    given[0, :3] = np.nan, np.inf, -1
    restored = DepthDecoder(WIDTH, HEIGHT).decode(DepthEncoder().encode(given, 1e9))
    known = np.isfinite(given) & (given > 0)
    assert restored.dtype == np.float32 and np.array_equal(restored > 0, known)
    assert np.abs(restored[known] / given[known] - 1).max() < 0.00051


def test_thinned_depth_puts_nothing_between_near_and_far():
    encoder = DepthEncoder()
    data = [encoder.encode(depth(), 3000) for _ in range(3)][-1]
    restored = DepthDecoder(WIDTH, HEIGHT).decode(data)
    assert len(data) < 3500 and not ((restored > 2.5) & (restored < 8.5)).any()
    assert np.median(np.abs(restored - depth())[depth() > 0] / depth()[depth() > 0]) < 0.01


def test_the_second_image_is_the_right_cameras_or_depth_and_may_be_missing():
    right = RightCamera(Camera(100, 60, 90.0, 90.0, 50.0, 30.0), np.eye(4))
    cases = (Rig(CAMERA, right=right), picture(1)[:60, :100]), (Rig(CAMERA, depth=True), depth())
    for rig, second in cases:
        encoder, decoder = FrameEncoder(rig, "h264"), FrameDecoder(rig, "h264")
        assert decoder.decode(*encoder.encode(picture(0), None, 1e6))[1] is None
        parts = encoder.encode(picture(0), second, 1e6)
        restored = decoder.decode(*parts)[1]
        assert restored.dtype == second.dtype
        assert np.abs(restored.astype(float) - second).mean() < 0.05 * second.mean()
        with pytest.raises(MessageError, match="one camera"):
            FrameDecoder(Rig(CAMERA), "h264").decode(*parts)


KINDS = {**CODECS, "depth": (DepthEncoder, DepthDecoder)}


def sample(kind):
    return KINDS[kind][0]().encode(depth() if kind == "depth" else picture(0), 3000)


@pytest.mark.parametrize("kind", KINDS)
def test_an_image_larger_than_its_camera_is_refused(kind):
    with pytest.raises(MessageError):
        KINDS[kind][1](16, 16).decode(sample(kind))


@pytest.mark.parametrize("kind", ["jpeg", "depth"])
def test_a_header_that_claims_a_huge_image_is_refused_before_decoding(kind, monkeypatch):
    data = bytearray(sample(kind))
    if kind == "jpeg":
        struct.pack_into(">HH", data, data.index(b"\xff\xc0") + 5, 32_000, 32_000)
    else:
        struct.pack_into(">II", data, data.index(b"IHDR") + 4, 32_000, 32_000)
    monkeypatch.setattr(cv2, "imdecode", lambda *_: pytest.fail("it was decoded"))
    with pytest.raises(MessageError, match="larger than its camera"):
        KINDS[kind][1](WIDTH, HEIGHT).decode(bytes(data))


def test_colour_and_other_formats_are_refused():
    colour = np.dstack([picture(0)] * 3)
    for data in (cv2.imencode(".jpg", colour)[1], cv2.imencode(".png", picture(0))[1]):
        for kind, start in (("jpeg", b""), ("depth", b"\x01")):
            with pytest.raises(MessageError):
                KINDS[kind][1](WIDTH, HEIGHT).decode(start + data.tobytes())


@pytest.mark.parametrize("kind", KINDS)
def test_damaged_data_gives_an_image_or_is_refused(kind):
    whole = sample(kind)
    places = st.integers(0, 200) | st.integers(0, len(whole) - 1)

    @given(st.dictionaries(places, st.integers(0, 255), max_size=4), st.none() | places)
    @settings(max_examples=150)
    def check(changes, length):
        data = bytes(changes.get(place, byte) for place, byte in enumerate(whole))[:length]
        with contextlib.suppress(MessageError):
            image = KINDS[kind][1](WIDTH, HEIGHT).decode(data)
            assert image.shape == (HEIGHT, WIDTH) and np.isfinite(image).all()

    check()


def test_without_pyav_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "av", None)
    with pytest.raises(SlamError, match="pip install av"):
        FrameEncoder(Rig(CAMERA), "h264")
