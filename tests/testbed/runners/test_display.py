import numpy as np
import pytest

from slam_core.geometry import make_pose
from slam_device.offloading.extrapolation import Fix
from testbed.results.frames import FrameRecord
from testbed.runners.display import Display


def test_a_frame_shows_the_newest_pose_that_had_come_one_period_after_it_was_due():
    times_s = 500 + np.array([0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.9])
    display = Display(0.1, lambda: None)
    for frame, posed_s in {0: 0.15, 1: 0.19, 2: 0.45, 5: 0.5}.items():
        pose = make_pose(np.eye(3), np.array([frame, 0.0, 0.0]))
        display.note(frame, posed_s, Fix(times_s[frame], pose, 0, 0.0, None))
    records = [
        FrameRecord(n, time_s, "", captured_s=time_s - 500) for n, time_s in enumerate(times_s)
    ]
    for record in records:
        display.show(record)
    assert [each.shown_frame for each in records] == [None, 1, 1, 1, 2, 5, 5]
    assert records[0].pose_age_s is None and records[0].shown_pose is None
    assert [each.pose_age_s for each in records[1:]] == pytest.approx(
        [0.1, 0.2, 0.3, 0.3, 0.1, 0.5]
    )
    assert [each.shown_pose[0, 3] for each in records[1:]] == pytest.approx([1, 2, 3, 4, 5, 9])
