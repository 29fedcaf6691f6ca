"""Right cameras and depth, in every layout."""

import shutil

import cv2
import numpy as np
import pytest

from testbed.sequences import open_sequence


@pytest.fixture
def euroc(all_streams, tmp_path):
    return shutil.copytree(all_streams, tmp_path / "walk")


@pytest.fixture
def own(all_streams, tmp_path):
    """A user's folder with numbered images, and the first camera's calibration."""
    folder = tmp_path / "own"
    for name, sensor in (("images", "cam0"), ("right", "cam1"), ("depth", "depth0")):
        (folder / name).mkdir(parents=True)
        for number, path in enumerate(sorted((all_streams / "mav0" / sensor / "data").iterdir())):
            shutil.copy(path, folder / name / f"{number:03d}.png")
    np.savetxt(folder / "times.txt", 3 + np.arange(40) / 20)
    shutil.copy(all_streams / "mav0/cam0/sensor.yaml", folder)
    return folder


def change_depth(folder, change, suffix=".png"):
    for path in sorted(folder.glob("*.png")):
        image = change(cv2.imread(str(path), -1))
        path.unlink()
        (np.save if suffix == ".npy" else cv2.imwrite)(str(path.with_suffix(suffix)), image)


def test_mh01_has_its_right_camera_and_a_swap_is_named(data, tmp_path, refused):
    original = data / "euroc/MH_01_clip/mav0"
    sequence = open_sequence(original, sensor="stereo", playback_only=True, start_frame=7)
    right = sequence.rig.right
    assert (right.camera.fx, len(sequence)) == (457.587, 593)
    np.testing.assert_allclose(right.left_from_right[:3, 3], (0.110, 0, 0.001), atol=5e-4)
    eighth = sorted((original / "cam1/data").iterdir())[7]
    np.testing.assert_array_equal(sequence.second(0), cv2.imread(str(eighth), 0))
    for here, there in (("cam0", "cam1"), ("cam1", "cam0")):
        shutil.copytree(original / here, tmp_path / here, ignore=shutil.ignore_patterns("data"))
        (tmp_path / here / "data").symlink_to(original / there / "data")
    refused(tmp_path, "cameras seem to be swapped", sensor="stereo")


def test_faults_of_a_stereo_pair_are_named(euroc, refused):
    assert open_sequence(euroc, sensor="stereo-inertial").warnings == []
    for path in (euroc / "mav0/cam1/data").iterdir():
        cv2.imwrite(str(path), np.roll(cv2.imread(str(path), 0), 6, axis=0))
    assert (
        "points matched between the two cameras"
        in open_sequence(euroc, sensor="stereo").warnings[0]
    )
    shutil.copytree(euroc / "mav0/cam0/data", euroc / "mav0/cam1/data", dirs_exist_ok=True)
    refused(euroc, "right images are copies of the left", sensor="stereo")
    listing = euroc / "mav0/cam1/data.csv"
    listing.write_text(listing.read_text().replace("\n", "\n1").removesuffix("1"))
    refused(euroc, "0 of 40 frames have a right image .* different clocks", sensor="stereo")
    (euroc / "mav0/cam1/sensor.yaml").unlink()
    refused(euroc, "describes one camera", sensor="stereo")
    shutil.rmtree(euroc / "mav0/cam1")
    refused(euroc, "no images of a right camera.*mav0/cam1", sensor="stereo")


def test_kitti_has_its_baseline_in_the_projections(data, tmp_path, refused):
    original = data / "kitti/sequences/00"
    for name in ("image_0", "times.txt", "calib.txt"):
        (tmp_path / name).symlink_to(original / name)
    refused(tmp_path, "expected image_1/", sensor="stereo")
    (tmp_path / "image_1").symlink_to(original / "image_0")
    right = open_sequence(tmp_path, sensor="stereo", playback_only=True).rig.right
    np.testing.assert_allclose(right.left_from_right[:3, 3], (0.5372, 0, 0), atol=1e-4)
    assert right.camera.width == 1241


def test_tum_depth_has_its_own_times_and_unit(data):
    folder = data / "tum-rgbd/rgbd_dataset_freiburg1_xyz"
    sequence = open_sequence(folder, sensor="rgbd")
    stored = cv2.imread(str(folder / "depth/1305031102.226738.png"), -1)  # the third, for frame 2
    assert sequence.times_s[1] == 1305031102.211214 and sequence.second(1).dtype == np.float32
    np.testing.assert_allclose(sequence.second(1), stored / 5000, rtol=1e-6)
    assert sequence.rig.depth and sequence.warnings == []


def test_the_hololens_walk(data):
    sequence = open_sequence(data / "hololens", sensor="rgbd")
    stored = cv2.imread(str(data / "hololens/depth/00004.png"), -1)
    np.testing.assert_allclose(sequence.second(1), stored / 1000, rtol=1e-6)
    assert sequence.warnings == []


def test_own_depth_is_paired_by_name_across_a_missing_one(own, all_streams):
    (own / "depth/005.png").unlink()
    ours, theirs = (open_sequence(path, sensor="rgbd") for path in (own, all_streams))
    assert ours.second(5) is None and ours.warnings == theirs.warnings == []
    np.testing.assert_array_equal(ours.second(6), theirs.second(6))


def test_own_right_images(own, scenario, all_streams, refused):
    refused(own, "describes one camera", sensor="stereo")
    (own / "sensor.yaml").unlink()
    terms = list(scenario.rig.camera.distortion)
    lens = f"intrinsics: [105, 104, 80.5, 59], distortion_model: radtan, distortion_coeffs: {terms}"
    place = "T_cn_cnm1: [[1, 0, 0, -0.11], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]"
    (own / "camchain.yaml").write_text(f"cam0: {{{lens}}}\ncam1: {{{lens}, {place}}}")
    ours, theirs = (open_sequence(path, sensor="stereo") for path in (own, all_streams))
    np.testing.assert_array_equal(ours.second(9), theirs.second(9))
    assert ours.warnings == []
    (own / "camchain.yaml").write_text((own / "camchain.yaml").read_text().replace("-0.11", "0.11"))
    refused(own, "swapped, or .* gives the inverse", sensor="stereo")


@pytest.mark.parametrize("suffix", [".tiff", ".npy"])
def test_floating_point_depth_is_in_metres_with_nan_for_holes(own, suffix):
    expected = open_sequence(own, sensor="rgbd").second(3)
    expected[:9] = 0

    def in_metres(image):
        return np.vstack([np.full((9, 160), np.nan), image[9:] / 1000]).astype(np.float32)

    change_depth(own / "depth", in_metres, suffix)
    np.testing.assert_allclose(open_sequence(own, sensor="rgbd").second(3), expected, rtol=1e-6)


def test_faults_of_depth_are_named(own, refused):
    refused(own, "depth's unit is wrong", sensor="rgbd", depth_scale=1)
    change_depth(own / "depth", lambda image: image[::2, ::2] * 10)
    small = open_sequence(own, sensor="rgbd")
    assert small.second(0).shape == (120, 160) and "80x60" in small.warnings[0]
    assert "give the depth's unit with --depth-scale" in small.warnings[1]
    change_depth(own / "depth", lambda image: image[:, :60])
    refused(own, "must be registered", sensor="rgbd")
    change_depth(own / "depth", lambda image: (image // 256).astype(np.uint8))
    refused(own, "8-bit picture of depth", sensor="rgbd")
    shutil.rmtree(own / "depth")
    refused(
        own, "no depth images, which --sensor rgbd needs: expected a folder depth/", sensor="rgbd"
    )


def test_depth_among_the_frames_is_told_apart_by_its_names(own):
    expected = open_sequence(own, sensor="rgbd")
    expected = expected.image(4), expected.second(4)
    for folder, word in (("images", "color"), ("depth", "depth")):
        for path in list((own / folder).iterdir()):
            path.rename(own / f"frame-{path.stem}.{word}.png")
    sequence = open_sequence(own, sensor="rgbd")
    np.testing.assert_equal((sequence.image(4), sequence.second(4)), expected)
    assert (len(sequence), sequence.warnings) == (40, [])


def test_a_start_frame_moves_everything(all_streams, refused):
    whole, late = (open_sequence(all_streams, sensor="rgbd", start_frame=n) for n in (0, 25))
    assert (len(late), late.times_s[0]) == (15, whole.times_s[25])
    np.testing.assert_equal((late.image(1), late.second(1)), (whole.image(26), whole.second(26)))
    refused(all_streams, "has 40 frames, so --start-frame 40 leaves none", start_frame=40)
