"""Says what a file seems to be, and what to do with it, when a reader cannot use it."""

import re
from pathlib import Path

from testbed.errors import InputError

_HEAD_BYTES = 4096
_EXPORT = "export its frames as images"
_AS_SEQUENCE = "give it with --sequence"
_WRITE_YAML = "write its numbers into a YAML file"

# What a file is and what to do, by a pattern for its first bytes. The first that fits counts.
_BY_CONTENT = {
    rb"\s*\Z": "is empty; copy or download it again",
    rb"\x00{512}": "begins with nothing but zeros, as an unfinished download does; fetch it again",
    rb"version https://git-lfs": "is a Git LFS pointer, not the data; run `git lfs pull`",
    rb"(?i)\s*<(!doctype html|html)": "is a web page, as a failed download leaves; fetch it again",
    rb"#ROSBAG V2|\x89MCAP": f"seems to be a ROS bag; name it .bag or .mcap, and {_AS_SEQUENCE}",
    rb"#ROS(BAG|RECORD|LOG) V1": "is a ROS bag of format 1; convert it with `rosbag fix`",
    rb"SQLite format 3": f"is an SQLite database; name a ROS 2 bag .db3, or else {_EXPORT}",
    rb"rosbag2_bagfile_information": "describes a ROS 2 bag; give its folder with --sequence",
    rb"7z\xbc\xaf|Rar!|\x28\xb5\x2f\xfd": "is a 7z, RAR or Zstandard archive; unpack it first",
    rb"\x89PNG|\xff\xd8\xff|II\*\x00|MM\x00\*|P[56]\s": (
        "is one image; give the folder of all the frames with --sequence"
    ),
    rb"(?s).{4}ftyp|\x1a\x45\xdf\xa3|RIFF.{4}AVI": (
        f"seems to be a video; if it plays, convert it to .mp4 with ffmpeg, and {_AS_SEQUENCE}"
    ),
    rb"\x89HDF": "is an HDF5 file; export its images and numbers with h5py",
    rb"MATLAB \d": "is a MATLAB file; export its images and numbers from MATLAB",
    rb"\x93NUMPY": "is a NumPy array; save numbers with numpy.savetxt, and frames as images",
    rb"\x80[\x02-\x05]": "is a Python pickle, which is not safe to load; save its content as text",
    rb"%PDF": "is a PDF document; for a Kalibr report, give the camchain*.yaml beside it",
    rb"ply\r?\n|# \.PCD|LASF": "is a point cloud or a mesh; a camera's images are needed",
    rb"\xd4\xc3\xb2\xa1|\x0a\x0d\x0d\x0a": "is a packet capture; a camera's images are needed",
    rb"ULog": "is a PX4 log, which has no images; `ulog2csv` exports its IMU samples",
    rb"(?s)Calibration results.*cam0": "is Kalibr's report; give the camchain*.yaml beside it",
    rb"(?s).*\bP(_rect_0)?\d:": "seems to be KITTI's calibration; give it with KITTI's folder",
    rb"(?ms).*^(import|from) \w+": f"seems to be a Python program; {_WRITE_YAML}",
    rb"(?s).*<(launch|robot)\b": "is a ROS launch or URDF file; give the camera_info YAML instead",
}
_BY_SUFFIX = {
    ".svo .svo2": "is a ZED recording; export it side by side with `ZED_SVO_Editor` or the SDK",
    ".oni": f"is an OpenNI recording; {_EXPORT}",
    ".klg": f"is an ElasticFusion log; {_EXPORT}",
    ".vrs": f"is a Project Aria recording; {_EXPORT} with `vrs extract-images`",
    ".r3d": f"is a Record3D recording; {_EXPORT} in the app",
    ".aedat .aedat4": f"is an event camera's recording; {_EXPORT}",
    ".npz": "holds NumPy arrays; save numbers with numpy.savetxt, and frames as images",
    ".xlsx .xls .ods": "is a spreadsheet; save it as CSV",
    ".part .crdownload": "is an unfinished download; fetch it again",
}


def first_bytes(path: Path) -> bytes:
    """The start of a file."""
    try:
        with open(path, "rb") as file:
            return file.read(_HEAD_BYTES)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error


def what_it_is(path: Path) -> str | None:
    """The rest of a sentence about the file, with what to do, if it is of a known kind."""
    head, suffix = first_bytes(path), path.suffix.lower()
    by_suffix = (text for suffixes, text in _BY_SUFFIX.items() if suffix in suffixes.split())
    by_content = (text for pattern, text in _BY_CONTENT.items() if re.match(pattern, head))
    return next(by_suffix, None) or next(by_content, None)
