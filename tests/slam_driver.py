"""Plays a sequence through the two sides of the SLAM with no link between them."""

import numpy as np

from slam_core.protocol import payloads
from slam_core.selection import make_selector
from slam_device.slam import DeviceSlam
from slam_device.uplink.packing import Packer
from slam_edge.slam import EdgeSlam
from testbed.scoring.ate import ate

EXCHANGE_S = 1.0


class Driver:
    def __init__(self, sequence, seed=0, edge=True, detail=1.0):
        self.sequence, self.inertial = sequence, sequence.rig.imu is not None
        local, fixed = (25, 10) if self.inertial else (10, 9)
        selector = make_selector("adaptslam", seed)
        self.device = DeviceSlam(
            sequence.rig, selector=selector, local_keyframes=local, fixed_keyframes=fixed, seed=seed
        )
        self.edge = EdgeSlam(sequence.rig, seed=seed) if edge else None
        self.states, self.sizes, self._detail = [], [], detail
        self._packer, self._plain_bytes = Packer(), {}

    def play(self, frames=None, black=(), mapping_every=1, late=()):
        """`frames` are the indices to play. Those in `black` show nothing, or in `late` are so."""
        sequence, device, given, correction = self.sequence, self.device, 0, None
        exchanged_s = sequence.times_s[0]
        for index in frames or range(len(sequence.times_s)):
            time_s, image, samples = sequence.times_s[index], sequence.image(index), None
            if self.inertial:
                samples = sequence.imu[given : np.searchsorted(sequence.imu[:, 0], time_s, "right")]
                given += len(samples)
            second = sequence.second(index) if sequence.rig.measures_depth else None
            device.note_lateness(3.0 * (index in late))
            tracked = device.track(time_s, image * (index not in black), samples, second)
            self.states.append(tracked.state)
            if index % mapping_every:
                continue
            if self._insert():
                device.optimise_local()
            if self.edge and time_s >= exchanged_s + EXCHANGE_S / 2:
                exchanged_s = time_s
                if correction:  # a little stale, as it would be
                    device.apply_correction(correction)
                correction = None if correction else self._upload()
        self._insert()
        if self.edge:
            for each in filter(None, [correction, self._upload(final=True)]):
                device.apply_correction(each)
        return self

    def _upload(self, final=False):
        export = self.device.export
        while (samples := export.take_imu()) is not None:
            self.edge.add_imu(payloads.quantise_imu(samples))
        resident = {each for ids in export.keyframes_by_map().values() for each in ids}
        for keyframe in sorted(resident.difference(self.edge.keyframe_ids())):
            message = export.anchored(export.features(keyframe))
            export.mark_sent(keyframe)
            _, payload = self._packer.keyframe(message, self._detail)
            assert len(payload) <= self._plain_bytes[keyframe]
            self.sizes.append(len(payload))
            self.edge.add_keyframe(payloads.decode_keyframe(payload))
        correction = self.edge.optimise(final)
        return correction and payloads.quantise_correction(correction)

    def _insert(self):
        inserted = self.device.insert_next()
        self._plain_bytes |= {each.keyframe_id: each.plain_bytes for each in inserted}
        return inserted

    @property
    def ate_m(self):
        with_scale = not self.sequence.rig.sensor.in_metres
        return ate(self.device.trajectories().final, self.sequence.ground_truth, with_scale)

    @property
    def tracked(self):
        return len(self.device.trajectories().final[0]) / len(self.states)
