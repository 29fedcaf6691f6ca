"""Which part of the demo's path reaches the edge, over a link that cannot carry it all."""

import json

import numpy as np

from tests.processes import adaptslam


def test_by_default_the_uploads_cover_the_whole_path(tmp_path):
    result = adaptslam("run", "--network=sim", "--trace-scale=0.6", "--out", tmp_path, "--json")
    assert result.returncode == 0, result.stderr
    keyframes = json.loads(result.stdout)["devices"][0]["keyframes"]
    assert keyframes["uploaded"] < 0.75 * keyframes["created"]  # so there was a choice to make
    frames_s, edge_s = (np.loadtxt(tmp_path / f"device-1/{n}.tum")[:, 0] for n in ("final", "edge"))
    assert np.diff([frames_s[0], *np.sort(edge_s), frames_s[-1]]).max() < 3  # of 20 s
