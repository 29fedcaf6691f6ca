"""Small files that claim huge contents are refused from their headers, before any decoding."""

import io
import struct

import cv2
import numpy as np
import pytest
from PIL import Image

from testbed.errors import InputError
from testbed.sequences import images, open_sequence
from testbed.sequences.calibration import read_calibration
from tests.testbed.sequences.bag_writer import raw, write_bag

WIDTH, HEIGHT = 52, 37
GREY = np.random.default_rng(0).integers(256, size=(HEIGHT, WIDTH), dtype=np.uint8)
CALIBRATION = (
    f"intrinsics: [50, 50, 26, 18]\nresolution: [{WIDTH}, {HEIGHT}]\ndistortion_model: none\n"
)


def encoded(suffix, image=GREY):
    return cv2.imencode(suffix, image)[1].tobytes()


def claiming(suffix, side):
    """A small file whose header says that it is `side` pixels wide and high."""
    data = encoded(suffix, GREY.astype(np.float32) if suffix == ".pfm" else GREY)
    spellings = {
        ".jpg": lambda width, height: struct.pack(">HH", height, width),
        ".png": lambda width, height: struct.pack(">II", width, height),
        ".bmp": lambda width, height: struct.pack("<ii", width, height),
        ".webp": lambda width, height: struct.pack("<I", width - 1 | height - 1 << 14),
        ".tif": lambda width, height: struct.pack("<IHHII", width, 257, 3, 1, height),
    }
    spell = spellings.get(suffix, lambda width, height: b"%d %d" % (width, height))
    assert spell(WIDTH, HEIGHT) in data
    return data.replace(spell(WIDTH, HEIGHT), spell(side, side), 1)


@pytest.fixture
def recording(tmp_path):
    (tmp_path / "calibration.yaml").write_text(CALIBRATION)
    return tmp_path


@pytest.fixture
def no_decoding(monkeypatch):
    monkeypatch.setattr(cv2, "imdecode", lambda *_: pytest.fail("an image was decoded"))


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".bmp", ".webp", ".tif", ".pgm", ".pfm"])
@pytest.mark.parametrize(("side", "cause"), [(9000, "is over the limit"), (8000, ", but the")])
def test_images_are_refused_by_their_headers(recording, refused, no_decoding, suffix, side, cause):
    for number in range(2):
        (recording / f"{number}.jpg").write_bytes(claiming(suffix, side))  # whatever the name
    refused(recording, f"0.jpg: .*{side}x{side} ?{cause}")


def test_one_huge_image_within_a_sequence_is_unreadable(recording, no_decoding):
    for number in range(21):
        data = claiming(".jpg", 32000) if number == 1 else encoded(".jpg")
        (recording / f"{number}.jpg").write_bytes(data)
    assert open_sequence(recording).image(1) is None


@pytest.mark.parametrize("format", ["jpeg", "16UC1; compressedDepth", "raw"])
def test_a_bags_images_are_refused_by_their_headers(recording, refused, no_decoding, format):
    data = claiming(".jpg", 32000) if format == "jpeg" else bytes(12) + claiming(".png", 32000)
    kind, fields = "CompressedImage", {"format": format, "data": np.frombuffer(data, np.uint8)}
    if format == "raw":
        kind, fields = "Image", raw(GREY) | {"width": 32000, "height": 32000}
    messages = [("/image", f"sensor_msgs/{kind}", 10**18 + n * 10**8, fields) for n in range(2)]
    bag = write_bag(recording / "walk", "bag", messages)
    refused(bag, "/image, image 1: 32000x32000 is over the limit")


def test_a_video_over_the_limit_is_refused(case, refused, monkeypatch):
    monkeypatch.setattr(images, "MAX_PIXELS", 100)
    monkeypatch.setattr("testbed.sequences.video.Video.scan", None)
    refused(case("video-rot90"), r"clip.mp4: \d+x\d+ is over the limit")


@pytest.mark.parametrize(
    ("suffix", "image"),
    [
        *((suffix, GREY) for suffix in (".png", ".bmp", ".webp", ".tif", ".pgm")),
        *((suffix, GREY * np.uint16(257)) for suffix in (".png", ".tif", ".pgm")),
        *((suffix, GREY / np.float32(7)) for suffix in (".tif", ".pfm")),
        (".tif", GREY / 7),
    ],
)
def test_lossless_formats_give_their_size_and_pixels(suffix, image):
    data = encoded(suffix, image)
    assert images.declared_size(io.BytesIO(data)) == (WIDTH, HEIGHT)
    found = images.decode_bytes(np.frombuffer(data, np.uint8), grey=image.itemsize == 1)
    np.testing.assert_array_equal(found, image)


def test_a_png_of_another_encoder_gives_its_pixels():
    Image.fromarray(GREY).save(file := io.BytesIO(), "png", optimize=True)
    found = images.decode_bytes(np.frombuffer(file.getvalue(), np.uint8), grey=True)
    np.testing.assert_array_equal(found, GREY)


@pytest.mark.parametrize(
    ("extra", "cause"),
    [
        ("wide: [" + "1," * 1_000_000 + "]", "line 4: holds more than the limit of 250,000 values"),
        ("deep: " + "[" * 1_000_000, "line 4: .*nest"),  # libyaml may refuse it first
        ("deep: " + "[" * 40, "line 4: is nested deeper"),
        (f"a: &a [{'1,' * 999}]\nb: [{'*a,' * 999}]", "line 5: holds more than the limit"),
        ("a: &a [*a]", "line 4: is not valid YAML: found undefined alias"),
    ],
    ids=["wide", "deep", "nested", "aliases", "cycle"],
)
def test_yaml_is_read_within_limits(tmp_path, extra, cause):
    (path := tmp_path / "camera.yaml").write_text(CALIBRATION + extra)
    with pytest.raises(InputError, match=cause):
        read_calibration(path)


def test_large_yaml_keeps_its_aliases_and_line_numbers(tmp_path):
    start = f"---\n---\ncorners: [{'1.5, ' * 9000}]\nk: &k [50, 51, 26, 18]\nintrinsics: *k\n"
    (path := tmp_path / "camera.yaml").write_text(start + "distortion_model: none")
    assert read_calibration(path).camera.fy == 51
    path.write_text(start + "distortion_model: fov")
    with pytest.raises(InputError, match="line 6: distortion_model is 'fov'"):
        read_calibration(path)
