"""Columns are found by their names, and a guess is checked against the data or said."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from testbed.errors import InputError
from testbed.sequences import open_sequence
from testbed.sequences.tables.frames import read_frame_table
from testbed.sequences.tables.imu import read_imu_table
from testbed.sequences.tables.truth import read_ground_truth

G, A, P, Q = "0.1,0.2,0.3", "1,2,9", "1,2,3", "0,0,0.6,0.8"
DEGREES = ",".join(map(str, np.degrees([0.1, 0.2, 0.3])))
IN_G = ",".join(map(str, np.array([1, 2, 9]) / 9.80665))


def axes(pattern, names="xyz"):
    return ",".join(pattern.replace("*", axis) for axis in names)


def table(tmp_path, header, row):
    """Three rows, at 5.00, 5.01 and 5.02 s."""
    rows = [row.format(i=i, s=5 + i / 100, ms=5000 + 10 * i, ns=10**7 * i) for i in range(3)]
    (tmp_path / "table.csv").write_text("\n".join([header, *rows]))
    return tmp_path / "table.csv"


@pytest.mark.parametrize(
    ("header", "row"),
    [
        (f"t,{axes('a*')},{axes('g*')}", f"{{s}},{A},{G}"),
        (f"t,{axes('a*')},{axes('w*')}", f"{{s}},{A},{G}"),
        (f"{axes('acc_*', 'zyx')},{axes('*gyro')},time_ms", f"9,2,1,{G},{{ms}}"),
        (
            f"Time (s),{axes('Accelerometer * (g)')},{axes('Gyroscope * (deg/s)')}",
            f"{{s}},{IN_G},{DEGREES}",
        ),
        (f"time,{axes('accel_*_g')},{axes('gyro_*_dps')}", f"{{s}},{IN_G},{DEGREES}"),
        ("time,accuracy,AccX,AccY,AccZ,MagX,MagY,MagZ,GyrX,GyrY,GyrZ", f"{{s}},3,{A},7,7,7,{G}"),
        (
            f"%time,field.header.seq,field.header.stamp,{axes('field.orientation.*', 'xyzw')},"
            f"{axes('field.angular_velocity.*')},{axes('field.linear_acceleration.*')}",
            f"9{{ms}},{{i}},{{ms}}000000,{Q},{G},{A}",
        ),
        (f"sec,nanosec,{axes('omega_*')},{axes('alpha_*')}", f"5,{{ns}},{G},{A}"),
        (f"time,{axes('a*')},{axes('g*')}\nms,g,g,g,deg/s,deg/s,deg/s", f"{{ms}},{IN_G},{DEGREES}"),
        ("time,c1,c2,c3,c4,c5,c6", f"{{s}},{G},{A}"),
        ("", f"{{i}},{{s}},{G},{A}"),
    ],
)
def test_imu_columns(tmp_path, header, row):
    samples = read_imu_table(table(tmp_path, header, row)).samples
    np.testing.assert_allclose(samples[1], (5.01, 0.1, 0.2, 0.3, 1, 2, 9))


def test_a_header_that_lacks_an_axis_is_refused(tmp_path):
    with pytest.raises(InputError, match="no column for the z"):
        read_imu_table(table(tmp_path, f"t,ax,ay,temp,{axes('g*')}", f"{{s}},{A},{G}"))


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("time,x,y,z,qx,qy,qz,qw", f"{{s}},{P},{Q}"),
        ("time,qw,qx,qy,qz,tx,ty,tz", f"{{s}},0.8,0,0,0.6,{P}"),
        ("# time [s] qw [] qx [] qy [] qz [] x [m] y [m] z [m]", "{s} 0.8 0 0 0.6 1 2 3"),
        ("# time qw qx qy qz x y z", f"{{s}},0.8,0,0,0.6,{P}"),
        ("time,x,y,z,w,x,y,z", f"{{s}},{P},0.8,0,0,0.6"),
        (
            f"frame,timestamp,{axes('pos_* [mm]')},{axes('quat_*', 'xyzw')}",
            f"{{i}},{{s}},1000,2000,3000,{Q}",
        ),
        (
            f"stamp,{axes('vel_*')},{axes('pose.position.*')},{axes('pose.orientation.*', 'xyzw')}",
            f"{{s}},7,7,7,{P},{Q}",
        ),
    ],
)
def test_truth_columns(tmp_path, header, row):
    truth, warnings = read_ground_truth(table(tmp_path, header, row))
    assert (truth.times_s[1], truth.positions[1].tolist(), warnings) == (5.01, [1, 2, 3], [])
    np.testing.assert_allclose(
        truth.poses[1, :3, :3], Rotation.from_quat([0, 0, 0.6, 0.8]).as_matrix(), atol=1e-12
    )


def test_a_headerless_csv_that_starts_at_no_rotation(case):
    sequence = open_sequence(case("truth-csv-xyzw"))
    np.testing.assert_array_equal(sequence.ground_truth.poses[0], np.eye(4))
    assert "taken as x y z w" in sequence.warnings[0]


@pytest.mark.parametrize("name", ["groundtruth.txt", "groundtruth.csv"])
@pytest.mark.parametrize("order", ["x y z w", "w x y z"])
def test_the_images_tell_the_quaternions_order(folder, name, order):
    true = open_sequence(folder).ground_truth
    rows = np.loadtxt(folder / "mav0/state_groundtruth_estimate0/data.csv", delimiter=",")
    own = (folder / "mav0/cam0").rename(folder.parent / "own")
    np.savetxt(own / name, rows[:, [0, 1, 2, 3, *(4 + "wxyz".index(x) for x in order.split())]])
    sequence = open_sequence(own)
    np.testing.assert_allclose(sequence.ground_truth.poses, true.poses, atol=1e-9)
    said = any(f"taken as {order}, as the motion in the images" in x for x in sequence.warnings)
    assert said == ((name, order) != ("groundtruth.txt", "x y z w"))


def test_the_order_is_told_where_the_camera_hardly_turns(data, tmp_path):
    original = data / "tum-rgbd/rgbd_dataset_freiburg1_xyz"
    for name in ("rgb", "rgb.txt"):
        (tmp_path / name).symlink_to(original / name)
    rows = np.loadtxt(original / "groundtruth.txt")
    np.savetxt(tmp_path / "groundtruth.txt", rows[:, [0, 1, 2, 3, 7, 4, 5, 6]])
    assert "taken as w x y z" in open_sequence(tmp_path).warnings[0]


def test_rows_without_a_pose_are_left_out(case, tmp_path):
    sequence = open_sequence(case("truth-nan-row"))
    (warning,) = sequence.warnings
    assert sequence.ground_truth.positions[:, 0].tolist() == list(range(6)) and "line 4" in warning
    path = tmp_path / "a.csv"
    path.write_text(f"1.0,{P},{Q}\n1.1,,,,,,,\n1.2,0,0,0,0,0,0,0\n1.3,{P},{Q}")
    truth, warnings = read_ground_truth(path)
    assert truth.times_s.tolist() == [1.0, 1.3] and "2 in all" in warnings[0]


def test_those_with_the_published_truth_of_v1_01_are_told(folder):
    path = folder / "mav0/state_groundtruth_estimate0/data.csv"
    for step_ns, told in ((5_000_000, True), (50_000_000, False)):
        path.write_text("".join(f"{1403715274302142976 + i * step_ns},{P},{Q}\n" for i in range(9)))
        assert any("35 mm" in each for each in open_sequence(folder).warnings) == told


@pytest.mark.parametrize(
    ("header", "row", "note"),
    [
        ("name,time", "{i}.png,{s}", None),
        ("", "{i}.png {s}", None),
        ("", "{ms},{i}", None),
        ("Unix time,Frame timestamp", "17{ms},{s}", None),
        ("exposure time,timestamp", "8.5,{s}", None),
        ("timestamp [ns]", "{s}", "does not fit the unit"),
        ("", "{i}0 {s} 8.5", "columns 2 and 1 both rise"),
        ("", "{s} 17{ms}", "columns 1 and 2 both rise"),
    ],
)
def test_frame_times(tmp_path, header, row, note):
    found = read_frame_table(table(tmp_path, header, row))
    np.testing.assert_allclose(found.times_s, (5, 5.01, 5.02))
    assert [note in each for each in found.warnings] == ([True] if note else [])


def test_a_stated_unit_counts_and_an_odd_rate_is_said(case):
    folder = case("dso-times")
    (folder / "times.txt").write_text("0\n500\n1000\n1500")
    assert "2000 frames a second" in open_sequence(folder).warnings[0]
    (folder / "times.txt").write_text("time [ms]\n0\n500\n1000\n1500")
    assert open_sequence(folder).times_s.tolist() == [0, 0.5, 1, 1.5]
