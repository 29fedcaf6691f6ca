"""Where a bag's `/tf_static` puts the sensors."""

from itertools import islice

import numpy as np

from slam_core.arrays import Array
from testbed.scoring.trajectory import make_poses
from testbed.sequences.bags.bag import Bag
from testbed.sequences.bags.contents import pose_numbers

_MAX_MESSAGES = 1000  # each publisher sends its transforms once, but some keep repeating them
_QUATERNION_TOLERANCE = 0.02


class StaticTransforms:
    """The tree of frames that never move against each other."""

    def __init__(self, bag: Bag) -> None:
        self._parents: dict[str, tuple[str, Array]] = {}
        lists = [topic.name for topic in bag.topics if topic.kind == "TFMessage"]
        topics = [name for name in lists if name.endswith("tf_static")]
        for entry in islice(bag.entries(topics), _MAX_MESSAGES) if topics else ():
            for each in bag.message(entry).transforms:
                poses, _ = poses_of_rows(np.array([pose_numbers(each)]))
                if len(poses):
                    parent, child = each.header.frame_id.strip("/"), each.child_frame_id.strip("/")
                    self._parents[child] = parent, poses[0]

    def between(self, target: str, source: str) -> Array | None:
        """`target_from_source`, or None if the tree does not join the two frames."""
        (root, from_target), (other, from_source) = self._to_root(target), self._to_root(source)
        return np.linalg.inv(from_target) @ from_source if root and root == other else None

    def _to_root(self, frame: str) -> tuple[str, Array]:
        frame, pose = frame.strip("/"), np.eye(4)
        for _ in self._parents:  # no chain is longer, but a faulty tree may have a cycle
            if frame in self._parents:
                frame, parent_from_child = self._parents[frame]
                pose = parent_from_child @ pose
        return frame, pose


def poses_of_rows(rows: Array) -> tuple[Array, Array]:
    """The poses of those rows of x y z qx qy qz qw that have a unit quaternion, and which do."""
    from scipy.spatial.transform import Rotation

    valid = np.abs(np.linalg.norm(rows[:, 3:], axis=1) - 1) < _QUATERNION_TOLERANCE
    if not valid.any():
        return np.zeros((0, 4, 4)), valid
    return make_poses(Rotation.from_quat(rows[valid, 3:]).as_matrix(), rows[valid, :3]), valid
