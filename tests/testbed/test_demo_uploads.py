"""Which part of the demo's path reaches the edge, over its default link."""

import json

import numpy as np

from tests.processes import adaptslam


def widest_gap_s(folder, *options):
    """The longest stretch of the path without a keyframe on the edge."""
    result = adaptslam("run", "--network", "sim", "--out", folder, "--json", *options)
    assert result.returncode == 0, result.stderr
    keyframes = json.loads(result.stdout)["devices"][0]["keyframes"]
    assert keyframes["uploaded"] < 0.75 * keyframes["created"]  # so there was a choice to make
    frames_s, edge_s = (np.loadtxt(folder / f"device-1/{n}.tum")[:, 0] for n in ("final", "edge"))
    return np.diff([frames_s[0], *np.sort(edge_s), frames_s[-1]]).max()


def test_by_default_the_uploads_cover_the_whole_path(tmp_path):
    assert widest_gap_s(tmp_path) < 3  # of 20 s


def test_the_first_releases_reading_leaves_the_end_out(tmp_path):
    assert widest_gap_s(tmp_path, "--reading", "backlog", "--slot", 0) > 6
