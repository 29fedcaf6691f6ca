"""Datasets as they are downloaded, written from a rendered walk by their documented conventions.

Whatever the layout, the depth and the true poses must carry one frame's pixels onto another's.
"""

import shutil
import struct
import tarfile
import zipfile
import zlib
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from slam_core.sensors.camera import Camera
from testbed.errors import InputError
from testbed.render.writer import write_sequence
from testbed.sequences import Request, open_sequence
from testbed.sequences.calibration import read_calibration
from testbed.sequences.description import summarise
from testbed.sequences.images import ImageFiles
from testbed.sequences.opening import read_recording
from testbed.sequences.views import RegisteredDepth

CASES = Path(__file__).parent / "cases"
CAMERA = Camera(160, 120, 105.0, 104.0, 80.5, 59.0)
MATRIX = np.array([[105, 0, 80.5, 0], [0, 104, 59, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
OWN = "intrinsics: [105, 104, 80.5, 59]\ndistortion_model: none\n"
FRAMES = 10


class Walk:
    """The frames, right images, depths in metres and camera poses of a short rendered walk."""

    def __init__(self, folder):
        rgbd, stereo = (open_sequence(folder, sensor=each) for each in ("rgbd", "stereo"))
        self.folder, self.times_s, self.right_camera = folder, rgbd.times_s, stereo.rig.right
        self.left, self.depth, self.right = (
            [read(i) for i in range(FRAMES)] for read in (rgbd.image, rgbd.second, stereo.second)
        )
        self.poses = poses_at_frames(rgbd)

    def units(self, per_m):
        return [np.round(each * per_m).astype(np.uint16) for each in self.depth]


@pytest.fixture(scope="module")
def walk(scenario, tmp_path_factory):
    folder, kept = tmp_path_factory.mktemp("pinhole") / "walk", slice(100, 100 + 2 * FRAMES, 2)
    short = replace(
        scenario,
        rig=replace(scenario.rig, camera=CAMERA),
        stamps_ns=scenario.stamps_ns[kept],
        scored=scenario.scored[kept],
    )
    write_sequence(short, folder, seed=0, streams=("cam0", "cam1", "depth0"))
    return Walk(folder)


@pytest.fixture(autouse=True)
def _own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


def poses_at_frames(sequence):
    truth = sequence.ground_truth
    return truth.poses[np.abs(truth.times_s[:, None] - sequence.times_s).argmin(axis=0)]


def save(folder, pattern, images, names=range(FRAMES)):
    for name, image in zip(names, images, strict=True):
        (path := folder / pattern.format(name)).parent.mkdir(parents=True, exist_ok=True)
        if path.suffix in (".npy", ".txt"):
            (np.save if path.suffix == ".npy" else np.savetxt)(path, image)
        else:
            cv2.imwrite(str(path), image)


def rows(poses):
    return np.column_stack([poses[:, :3, 3], Rotation.from_matrix(poses[:, :3, :3]).as_quat()])


def warp_error(camera, first, depth_m, second, second_from_first):
    """The median difference of grey levels once one image's pixels are moved into the other."""
    y, x = np.nonzero(depth_m > 0)
    rays = camera.unproject(np.column_stack([x, y]))
    points = rays / rays[:, 2:] * depth_m[y, x, None]
    u, v = camera.project(points @ second_from_first[:3, :3].T + second_from_first[:3, 3]).T
    seen = (u > 0) & (u < camera.width - 1) & (v > 0) & (v < camera.height - 1)
    first, second = (cv2.blur(each, (3, 3)).astype(float) for each in (first, second))
    moved = second[v[seen].round().astype(int), u[seen].round().astype(int)]
    return np.median(np.abs(moved - first[y[seen], x[seen]]))


def assert_consistent(sequence, depth_m, walk):
    poses, images = poses_at_frames(sequence), (sequence.image(2), sequence.image(4))
    moved, unmoved = (
        warp_error(sequence.rig.camera, images[0], depth_m, images[1], pose)
        for pose in (np.linalg.inv(poses[4]) @ poses[2], np.eye(4))
    )
    assert moved < 0.4 * unmoved  # the fine texture's aliasing leaves a third
    steps = (np.linalg.inv(each[8]) @ each[2] for each in (poses, walk.poses))
    np.testing.assert_allclose(*steps, atol=1e-4)


def tartanair(walk, folder, version=1):
    forward_right_down = walk.poses[:, :, [2, 0, 1, 3]]
    side = "left" if version == 1 else "lcam_front"
    save(folder, f"image_{side}/{{:06d}}_{side}.png", walk.left)
    if version == 1:
        save(folder, "depth_left/{:06d}_left_depth.npy", walk.depth)
    else:
        packed = [each[..., None].astype("<f4").view(np.uint8) for each in walk.depth]
        save(folder, "depth_lcam_front/{:06d}_lcam_front_depth.png", packed)
    np.savetxt(folder / f"pose_{side}.txt", rows(forward_right_down))
    (folder / "calibration.yaml").write_text(OWN)


def tartanair_v2(walk, folder):
    tartanair(walk, folder, version=2)


def icl_nuim(walk, folder, as_published=True):
    save(folder, "rgb/{}.png", walk.left)
    save(folder, "depth/{}.png", walk.units(5000))
    lines = (f"{i} depth/{i}.png {i} rgb/{i}.png\n" for i in range(FRAMES))
    (folder / "associations.txt").write_text("".join(lines))
    y_up = np.diag([1, -1 if as_published else 1, 1, 1])
    table = np.column_stack([range(FRAMES), rows(y_up @ walk.poses @ y_up)])[1:]
    name = "livingRoom0.gt.freiburg" if as_published else "groundtruth.txt"
    np.savetxt(folder / name, table, "%g")
    (folder / "calibration.yaml").write_text(OWN)


def icl_nuim_with_plain_truth(walk, folder):
    icl_nuim(walk, folder, as_published=False)


def eth3d(walk, folder):
    names = [f"{each:.6f}" for each in walk.times_s]
    for kind, images in (("rgb", walk.left), ("rgb2", walk.right), ("depth", walk.units(5000))):
        save(folder, kind + "/{}.png", images, names)
    for kind in ("rgb", "depth"):
        (folder / f"{kind}.txt").write_text("".join(f"{x} {kind}/{x}.png\n" for x in names))
    for name in ("calibration.txt", "calibration2.txt"):
        (folder / name).write_text("105 104 80.5 59\n")
    np.savetxt(folder / "extrinsics_1_2.txt", walk.right_camera.left_from_right[:3])
    np.savetxt(folder / "groundtruth.txt", np.column_stack([walk.times_s, rows(walk.poses)]))


def lost_at_five(poses):
    return np.where(np.arange(FRAMES)[:, None, None] == 5, -np.inf, poses)


def scannet(walk, folder):
    save(folder, "color/{}.jpg", walk.left)
    save(folder, "depth/{}.png", walk.units(1000))
    save(folder, "pose/{}.txt", lost_at_five(walk.poses))
    save(folder, "intrinsic/intrinsic_{}.txt", [MATRIX, MATRIX], ("color", "depth"))


def scannet_sens(walk, folder):
    matrices = np.array([MATRIX, np.eye(4)] * 2, "<f4").tobytes()
    data = struct.pack("<IQ", 4, 2) + b"ab" + matrices
    data += struct.pack("<2i4IfQ", 2, 1, 160, 120, 160, 120, 1000, FRAMES)
    for pose, image, depth in zip(
        lost_at_five(walk.poses), walk.left, walk.units(1000), strict=True
    ):
        colour, packed = cv2.imencode(".jpg", image)[1].tobytes(), zlib.compress(depth.tobytes())
        data += pose.astype("<f4").tobytes() + struct.pack("<4Q", 0, 0, len(colour), len(packed))
        data += colour + packed
    (folder / "scene0000_00.sens").write_bytes(data)


def seven_scenes(walk, folder):
    save(folder, "frame-{:06d}.color.png", walk.left)
    save(folder, "frame-{:06d}.depth.png", walk.units(1000))
    save(folder, "frame-{:06d}.pose.txt", walk.poses)
    np.savetxt(folder / "camera-intrinsics.txt", MATRIX[:3, :3])


@pytest.mark.parametrize(
    ("write", "layout", "rate_hz", "poses"),
    [
        (tartanair, "tartanair", 10, 10),
        (tartanair_v2, "tartanair", 10, 10),
        (icl_nuim, "icl-nuim", 30, 9),
        (icl_nuim_with_plain_truth, "icl-nuim", 30, 9),
        (eth3d, "eth3d", 10, 10),
        (scannet, "scannet", 30, 9),
        (scannet_sens, "scannet", 30, 9),
        (seven_scenes, "7-scenes", 30, 10),
    ],
)
def test_poses_and_depth_agree_with_the_images(walk, tmp_path, write, layout, rate_hz, poses):
    write(walk, tmp_path)
    found = summarise(tmp_path, sensor="rgbd")
    assert (found["layout"], found["frames"], found["truth_poses"]) == (layout, FRAMES, poses)
    assert found["rate_hz"] == pytest.approx(rate_hz, rel=1e-3)
    assert not any("not used" in each for each in found["warnings"])
    sequence = open_sequence(tmp_path, sensor="rgbd")
    assert sequence.rig.camera == CAMERA
    np.testing.assert_allclose(sequence.second(2), walk.depth[2], atol=1e-3)
    assert_consistent(sequence, sequence.second(2), walk)


@pytest.mark.parametrize(
    ("write", "intrinsics"),
    [
        (tartanair, (320, 320, 320, 240)),
        (icl_nuim, (481.2, 480, 319.5, 239.5)),
        (seven_scenes, (585, 585, 320, 240)),
    ],
)
def test_published_cameras(walk, tmp_path, write, intrinsics):
    write(walk, tmp_path)
    next(tmp_path.glob("ca*.*")).unlink()
    assert read_recording(tmp_path, Request()).calibration.camera == Camera(640, 480, *intrinsics)


def test_second_cameras(walk, tmp_path):
    eth3d(walk, tmp_path / "a")
    sequence = open_sequence(tmp_path / "a", sensor="stereo")
    np.testing.assert_array_equal(sequence.second(4), walk.right[4])
    expected = walk.right_camera.left_from_right
    np.testing.assert_allclose(sequence.rig.right.left_from_right, expected, atol=1e-9)
    tartanair(walk, tmp_path / "b")
    save(tmp_path / "b", "image_right/{:06d}_right.png", walk.right)
    rig = open_sequence(tmp_path / "b", sensor="stereo").rig
    assert rig.right.left_from_right[:3, 3].tolist() == [0.25, 0, 0]


def test_depth_of_another_camera_is_registered(walk, tmp_path):
    save(tmp_path, "{}.png", walk.units(1000)[2:3], [0])
    moved = np.linalg.inv(walk.poses[3]) @ walk.poses[2]
    narrow = Camera(120, 90, 105.0, 104.0, 60.5, 44.0)  # the middle of the same camera's image
    depth = RegisteredDepth(ImageFiles([tmp_path / "0.png"]), CAMERA, narrow, moved, 1000)
    found_m, expected_m = depth.decode(0, False) / 1000, walk.depth[3][15:105, 20:140]
    errors, unmoved = (np.abs(x - expected_m) for x in (found_m, walk.depth[2][15:105, 20:140]))
    assert np.mean(found_m > 0) > 0.9 and np.median(errors) < np.median(unmoved) / 10


def test_raw_kitti_case():
    drive = CASES / "kitti-raw/2011_09_26/2011_09_26_drive_0001_sync"
    for path in (drive, drive / "image_00"):
        found = summarise(path, sensor="mono")
        assert (found["frames"], found["camera"]["fx"]) == (4, 61)
        assert found["rate_hz"] == pytest.approx(10, abs=1e-3)
    right = read_recording(drive, Request("stereo")).calibration.right
    assert right.left_from_right[:3, 3] == pytest.approx([0.538, 0, 0], abs=5e-4)


def raw_kitti(walk, day):
    """A `sync` drive of the colour camera, its `extract` twin's IMU, and the day's calibration."""

    def rigid(angles, shift):
        pose = np.eye(4)
        pose[:3, :3], pose[:3, 3] = Rotation.from_rotvec(angles).as_matrix(), shift
        return pose

    def write(name, **values):
        lines = (f"{key}: {' '.join(map(str, np.ravel(x)))}\n" for key, x in values.items())
        (day / f"calib_{name}.txt").write_text(
            "calib_time: 09-Jan-2012 13:57:47\n" + "".join(lines)
        )

    def stamps(folder, times_s):
        dates = (datetime.fromtimestamp(1.317e9 + x, UTC) for x in times_s)
        (folder / "timestamps.txt").write_text("".join(f"{x:%F %T.%f}000\n" for x in dates))

    sync, extract = (day / f"2011_09_26_drive_0001_{kind}" for kind in ("sync", "extract"))
    save(sync, "image_02/data/{:010d}.png", walk.left)
    rectifying, second_from_first = rigid((0, 0.05, 0.03), 0), rigid((0, 0, 0), (0.06, 0, 0))
    from_lidar, from_imu = (
        rigid((1.2, -1.2, 1.2), (0, -0.1, -0.3)),
        rigid((0.1, 0, 0), (-0.8, 0.3, -0.8)),
    )
    write("cam_to_cam", R_rect_00=rectifying[:3, :3], P_rect_02=(MATRIX @ second_from_first)[:3])
    write("velo_to_cam", R=from_lidar[:3, :3], T=from_lidar[:3, 3])
    write("imu_to_velo", R=from_imu[:3, :3], T=from_imu[:3, 3])
    bodies = walk.poses @ second_from_first @ rectifying @ from_lidar @ from_imu
    values, (east_m, north_m, up_m) = np.zeros((FRAMES, 30)), bodies[:, :3, 3].T
    values[:, 0] = 49 + np.degrees(north_m / 6378137)
    values[:, 1] = 8.4 + np.degrees(east_m / 6378137 / np.cos(np.radians(49)))
    values[:, 2] = 112 + up_m
    values[:, 3:6] = Rotation.from_matrix(bodies[:, :3, :3]).as_euler("ZYX")[:, ::-1]
    save(sync, "oxts/data/{:010d}.txt", values[:, None])
    sample = np.zeros((1, 30))
    sample[0, 11:23] = 0.1, 0.2, 9.8, 7, 7, 7, 0.01, 0.02, 0.03, 7, 7, 7
    save(extract, "oxts/data/{:010d}.txt", [sample] * 100, range(100))
    for folder in (sync / "image_02", sync / "oxts"):
        stamps(folder, np.arange(FRAMES) / 10)
    stamps(
        extract / "oxts", np.r_[0:40, 41, 40, 41, 43:100] / 100 - 0.05
    )  # as they overtake and repeat
    return sync, extract


def test_raw_kitti_has_its_gps_as_ground_truth_and_its_imu(walk, tmp_path, refused):
    sync, extract = raw_kitti(walk, tmp_path)
    sequence = open_sequence(sync)
    assert_consistent(sequence, walk.depth[2], walk)
    steps = (np.diff(x[:, :3, 3], axis=0) for x in (poses_at_frames(sequence), walk.poses))
    np.testing.assert_allclose(*steps, atol=1e-5)
    inertial = open_sequence(sync, sensor="mono-inertial", playback_only=True)
    assert inertial.imu[0, 1:].tolist() == [0.01, 0.02, 0.03, 0.1, 0.2, 9.8]
    shutil.rmtree(extract)
    refused(sync, "has 10 samples a second.*_extract", sensor="mono-inertial")


def test_zed_section_goes_by_the_images_size(case, refused):
    folder = case("zed-conf")
    file = folder / "SN0000.conf"
    assert open_sequence(folder, calibration=file).rig.camera.fx == 350
    save(folder, "images/{}.png", [np.zeros((720, 2560), np.uint8)] * 2, (0, 1))
    rig = open_sequence(folder, sensor="stereo").rig
    assert (rig.camera.width, rig.camera.fx, rig.right.camera.distortion[:2]) == (
        1280,
        700,
        (-0.17, 0.025),
    )
    rotation = cv2.Rodrigues(np.array([0.002, 0.005, -0.001]))[0]
    expected = np.column_stack([rotation, (-0.12, 0, 0)])
    np.testing.assert_allclose(np.linalg.inv(rig.right.left_from_right)[:3], expected, atol=1e-12)
    save(folder, "images/{}.png", [np.zeros((480, 640), np.uint8)] * 2, (0, 1))
    refused(folder, "no section for the image size 640x480, only for 1280x720, 672x376")


@pytest.mark.parametrize("video", [False, True])
def test_side_by_side_pictures_are_split(walk, tmp_path, video):
    pictures = [np.hstack(pair) for pair in zip(walk.left, walk.right, strict=True)]
    if video:
        codec = cv2.VideoWriter.fourcc(*"FFV1")
        writer = cv2.VideoWriter(str(tmp_path / "both.mkv"), codec, 10, (320, 120), False)
        for picture in pictures:
            writer.write(picture)
        writer.release()
    else:
        save(tmp_path, "images/{}.png", pictures)
    camera = "{intrinsics: [105, 104, 80.5, 59], distortion_model: none, T_cn_cnm1: %s}"
    camera %= np.linalg.inv(walk.right_camera.left_from_right).tolist()
    (tmp_path / "camchain.yaml").write_text(f"cam0: {camera}\ncam1: {camera}\n")
    stereo = open_sequence(tmp_path, sensor="stereo")
    for index in (3, 4, 1):
        np.testing.assert_array_equal(stereo.image(index), walk.left[index])
        np.testing.assert_array_equal(stereo.second(index), walk.right[index])
    np.testing.assert_array_equal(open_sequence(tmp_path).image(5), walk.left[5])


@pytest.mark.parametrize(
    "aligned",
    [
        "aligned_depth/{}.png",
        "depth_registered/{}.png",
        "depth/aligned_{}.png",
        "depth_to_color/{}.png",
    ],
)
def test_aligned_depth_is_preferred(walk, tmp_path, aligned):
    save(tmp_path, "images/{}.png", walk.left)
    save(tmp_path, "depth/{}.png", walk.units(500))
    save(tmp_path, aligned, walk.units(1000))
    (tmp_path / "calibration.yaml").write_text(OWN)
    np.testing.assert_allclose(
        open_sequence(tmp_path, sensor="rgbd").second(3), walk.depth[3], atol=1e-3
    )


def test_a_lists_aligned_depth_is_preferred(walk, tmp_path):
    eth3d(walk, tmp_path)
    shutil.copytree(tmp_path / "depth", tmp_path / "depth_aligned")
    listed = (tmp_path / "depth.txt").read_text().replace("depth", "depth_aligned")
    (tmp_path / "depth_aligned.txt").write_text(listed)
    assert open_sequence(tmp_path, sensor="rgbd").second_images.source.endswith("depth_aligned.txt")


def test_euroc_cameras_are_not_exchanged(walk, refused):
    refused(
        walk.folder,
        "of /cam1/image_raw, not of /cam0",
        calibration=walk.folder / "mav0/cam1/sensor.yaml",
    )


@pytest.mark.parametrize("kind", ["zip", "tar", "gztar"])
def test_an_archive_opens_as_its_folder(walk, tmp_path, kind, refused, capsys):
    inside = (walk.folder, ".") if kind == "zip" else (walk.folder.parent, "walk")  # EuRoC's; TUM's
    archive = Path(shutil.make_archive(str(tmp_path / "walk"), kind, *inside))
    for _ in range(2):
        sequence = open_sequence(archive, sensor="rgbd")
        assert sequence.name == "walk" and np.array_equal(sequence.second(4), walk.depth[4])
    assert capsys.readouterr().err.count("Unpacking") == 1
    archive.write_bytes(archive.read_bytes()[: archive.stat().st_size // 1024 * 512])
    refused(archive, "cannot be unpacked: it is cut short")
    assert len(list((tmp_path / "cache/adaptslam/unpacked").iterdir())) == 1


def test_archives_of_several_sequences_and_sequences_of_several_archives(walk, tmp_path, refused):
    inner = shutil.make_archive(str(tmp_path / "inner"), "zip", walk.folder)
    with zipfile.ZipFile(hall := tmp_path / "hall.zip", "w") as outer:
        for name in ("MH_01", "MH_02"):
            outer.write(inner, f"hall/{name}/{name}.zip")
        outer.writestr("hall/MH_01/preview.png", b"")
    refused(hall, "holds 2 sequences; give one, as in .*hall.zip/hall/MH_01/MH_01.zip")
    assert open_sequence(hall / "hall/MH_02/MH_02.zip").name == "MH_02"
    drive, day = "2011_09_26_drive_0001_sync", CASES / "kitti-raw"
    shutil.make_archive(str(tmp_path / drive), "zip", day, f"2011_09_26/{drive}")
    refused(tmp_path / f"{drive}.zip", "expected calib_cam_to_cam.txt")
    with zipfile.ZipFile(tmp_path / "2011_09_26_calib.zip", "w") as calibration:
        calibration.write(day / (name := "2011_09_26/calib_cam_to_cam.txt"), name)
    assert open_sequence(tmp_path / f"{drive}.zip").rig.camera.fx == 61


def test_an_archive_writes_nothing_outside_its_folder(tmp_path, refused):
    with tarfile.open(archive := tmp_path / "a.tar", "w") as tar:
        tar.addfile(tarfile.TarInfo("../outside"))
    refused(archive, "lies outside it")
    assert not list(tmp_path.rglob("outside"))


@pytest.mark.parametrize(
    ("name", "content", "sentence"),
    [
        ("walk.svo2", b"\x89MCAP0\r\n", "is a ZED recording; export it"),
        (
            "walk.bag",
            b"version https://git-lfs.github.com/spec/v1\n",
            "Git LFS pointer.*git lfs pull",
        ),
        ("MH_01.zip", b"<!DOCTYPE html><html>", "is a web page.*fetch it again"),
        ("walk.mp4", b"", "is empty"),
        ("walk.7z", b"7z\xbc\xaf\x27\x1c", "archive; unpack it first"),
        ("walk.h5", b"\x89HDF\r\n", "is an HDF5 file; export"),
        ("0001.png", b"\x89PNG\r\n", "is one image; give the folder"),
        ("rtabmap.db3", b"SQLite format 3\0junk", "another program's file; copy it again"),
        ("camera.yaml", OWN.encode(), "is a calibration.*give it with --calibration"),
        ("walk.xyz", b"\1\2\3", "is neither a folder.*give its folder"),
    ],
)
def test_an_unknown_sequence_gets_a_sentence(tmp_path, refused, name, content, sentence):
    (tmp_path / name).write_bytes(content)
    refused(tmp_path / name, sentence)


@pytest.mark.parametrize(
    ("name", "content", "sentence"),
    [
        ("report-cam.pdf", b"%PDF-1.4\n\0\xff", "is a PDF document.*camchain"),
        (
            "results.txt",
            b"Calibration results\n====\ncam0 (/a):\n\t type: <x>: y",
            "Kalibr's report",
        ),
        ("calib.pkl", b"\x80\x04\x95\0", "pickle.*save its content as text"),
        ("calib.py", b"import numpy as np\nK = np.eye(3)\n", "Python program"),
        ("imu.yaml", b"gyroscope_noise_density: 1", "but an IMU's"),
        ("a.yaml", b"K: [1, 2\nD: : 3", r"line 2: is not valid YAML or JSON; check the brackets"),
        ("a.xml", b"<a>\n<b></a>", "line 2: cannot be parsed: it seems to be cut short"),
        ("a.ini", b"[camera]\nf=3\n", "not a camera calibration of a known format.*The shortest"),
        ("pose.txt", b"1 0 0 2\n0 1 0 0\n0 0 1 0\n0 0 0 1", "seems to be a pose"),
        ("icl.yaml", OWN.replace("104", "-104").encode(), "negative fy.*remove the sign"),
    ],
)
def test_an_unknown_calibration_gets_a_sentence(tmp_path, name, content, sentence):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=sentence):
        read_calibration(tmp_path / name)


def test_disordered_rows_are_sorted_with_their_images(walk, tmp_path, refused):
    order = [0, 1, 3, 2, *range(4, FRAMES)]
    save(tmp_path, "images/{}.png", [walk.left[index] for index in order])
    np.savetxt(tmp_path / "times.txt", 5 + np.array(order) / 20, "%.2f")
    imu = np.column_stack(
        [5 + np.arange(100) / 200, np.zeros((100, 5)), 9.8 + np.arange(100) / 1e3]
    )
    np.savetxt(tmp_path / "imu.csv", imu[[*range(50), 51, 50, *range(52, 100)]], "%.3f", ",")
    (tmp_path / "calibration.yaml").write_text(OWN)
    sequence, log = open_sequence(tmp_path), read_recording(tmp_path, Request()).read_imu()
    assert np.array_equal(sequence.image(2), walk.left[2]) and sequence.times_s[2] == 5.1
    assert "times.txt, line 4: is out of order" in sequence.warnings[0]
    np.testing.assert_allclose(log.samples, imu)
    assert "line 52: is out of order; 1 such times, up to 5 ms late, are sorted" in log.warnings[0]
    np.savetxt(tmp_path / "times.txt", 5 - np.arange(FRAMES) / 20, "%.2f")
    refused(tmp_path, "line 2: time goes backwards")


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("arrival_time,timestamp", "{late},{own}"),
        ("time,sensor_timestamp", "{late},{own}"),
        ("log_time,backend_timestamp,frame_timestamp", "{late},{late},{own}"),
        ("recv_time,capture time", "{late},1970-01-01 00:00:{own:05.2f}"),
        ("date,time", "1970-01-01,00:00:{own:05.2f}"),
        ("device_time,host_time", "0,{own}"),
    ],
)
def test_the_sensors_clock_is_preferred(walk, tmp_path, header, row):
    save(tmp_path, "images/{}.png", walk.left)
    times_s = 5 + np.arange(FRAMES) / 20
    lines = [row.format(own=x, late=round(1.2 * x, 3)) for x in times_s]
    (tmp_path / "times.csv").write_text("\n".join([header, *lines]))
    (tmp_path / "calibration.yaml").write_text(OWN)
    np.testing.assert_allclose(open_sequence(tmp_path).times_s, times_s)


def test_sensor_logger_with_only_its_uncalibrated_tables(walk, tmp_path):
    save(tmp_path, "Camera/{}.png", walk.left, 1_700_000_000_000 + 50 * np.arange(FRAMES))
    for name, values in (("Gyroscope", "0.3,0.2,0.1"), ("Accelerometer", "-1,0,0")):
        lines = (f"{1_700_000_000 * 10**9 + i * 10**7},{i / 100},{values}\n" for i in range(50))
        (tmp_path / f"{name}Uncalibrated.csv").write_text(
            "time,seconds_elapsed,z,y,x\n" + "".join(lines)
        )
        (tmp_path / f"{name}.csv").touch()
    (tmp_path / "Metadata.csv").write_text("version,platform,standardisation\n3,ios,false")
    (tmp_path / "calibration.yaml").write_text(OWN)
    imu = summarise(tmp_path)["imu"]
    assert imu["mean_turn_rate"] + imu["mean_acceleration"] == pytest.approx(
        [0.1, 0.2, 0.3, 0, 0, 9.80665]
    )
