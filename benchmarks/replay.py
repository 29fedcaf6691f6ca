"""Records what a device sends, so that many can be played to an edge without tracking again."""

import functools
import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from slam_core.arrays import Array
from slam_core.protocol.frames import TrackerSettings
from slam_core.protocol.payloads import decode_imu, decode_keyframe
from slam_core.protocol.wire import RecordKind
from slam_core.sensors.rig import Rig
from slam_edge.atlas import Atlas
from slam_edge.slam import EdgeSlam
from testbed.runners.assembly.lone import lone_device
from testbed.runners.feed import Feed
from testbed.runners.inputs import open_inputs
from testbed.settings.model import make_settings


@dataclass
class Recording:
    """A device's records, by the second in which it sent them."""

    rig: Rig
    seconds: list[list[tuple[RecordKind, bytes]]]
    truth: tuple[Array, Array] | None


def record(**options: Any) -> Recording:
    """Track a sequence with `run`'s settings, and an edge of its own behind a perfect link."""
    settings = make_settings(options)
    (inputs,) = open_inputs(settings)
    own, sequence = inputs.settings, inputs.sequence
    tracking = TrackerSettings(own.selectors[0], *own.local_map, settings.seed)
    device, worker = lone_device(inputs.name, sequence.rig, tracking, 1.0, settings.seed)
    feed, sent = Feed(sequence, device, own.frames, virtual_clock=True), defaultdict(list)
    while not feed.is_over:
        now_s = feed.due_s()
        clock = functools.partial(float, now_s)
        feed.track(feed.take(clock), clock)
        while device.map(now_s):
            pass
        sent[int(now_s)] += worker.inbox
        worker.work(now_s)
    kinds = RecordKind.IMU, RecordKind.KEYFRAME
    seconds = [[each for each in sent[n] if each[0] in kinds] for n in range(max(sent) + 1)]
    truth = sequence.ground_truth
    return Recording(sequence.rig, seconds, None if truth is None else (truth[0], truth[1]))


def replay(
    recordings: Sequence[Recording], atlas: Atlas, delays_s: Sequence[int]
) -> tuple[list[EdgeSlam], float]:
    """Play devices to one atlas, a second at a time; return their edges and the CPU seconds."""
    edges = [
        EdgeSlam(each.rig, seed=0, atlas=atlas, name=f"device-{number}", renames=True)
        for number, each in enumerate(recordings, 1)
    ]
    played = list(zip(edges, recordings, delays_s, strict=True))
    started_s = time.process_time()
    for now_s in range(max(delay_s + len(each.seconds) for _, each, delay_s in played)):
        for edge, recording, delay_s in played:
            if 0 <= now_s - delay_s < len(recording.seconds):
                for kind, payload in recording.seconds[now_s - delay_s]:
                    if kind == RecordKind.IMU:
                        edge.add_imu(decode_imu(payload))
                    else:
                        edge.add_keyframe(decode_keyframe(payload))
                edge.optimise(final=now_s - delay_s == len(recording.seconds) - 1)
    return edges, time.process_time() - started_s
