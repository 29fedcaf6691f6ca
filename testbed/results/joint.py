"""The joint scores of a run's devices in a shared or a saved map, and joint.csv."""

import itertools
import json
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from slam_core.arrays import Array
from testbed.errors import InputError
from testbed.results.folder import write_csv, write_text
from testbed.results.run_files import DeviceFiles
from testbed.results.schema import DeviceSummary, JointSummary, Merge, RelativeError, RelativeErrors
from testbed.scoring.ate import Comparison, compare, pair_by_time
from testbed.scoring.joint import Paired, compare_jointly, moved_with, paired, seen_from
from testbed.scoring.trajectory import tum_text
from testbed.scoring.worlds import scales_into_final

_SAVED = "saved"  # the edge's name for whoever made the saved map
STEP_S = 0.2  # between the rows of joint.csv
COLUMNS = ("time_s", "observer", "observed", "distance_m", "live_error_m", "final_error_m")


class Fleet:
    """Those devices of a run that have a part in the common map, on the run's clock."""

    def __init__(self, devices: Sequence[DeviceFiles]) -> None:
        self.devices = [each for each in devices if _is_in_common_map(each.entry)]
        self.names = [each.folder.name for each in self.devices]

    @property
    def in_metres(self) -> bool:
        """Whether a device's sensor or a saved map told the scale, which is then not aligned."""
        return any(each.in_metres or each.entry.edge_slam.world_in_metres for each in self.devices)

    def paired(self, name: str) -> list[Paired]:
        """Each device's `name`.tum, beside its ground truth."""
        return [
            paired(each.trajectory(name), each.truth, each.entry.start_delay_s - each.start_s)
            for each in self.devices
        ]

    def live_scales(self) -> list[Array]:
        """For each of a device's paired live poses, the final world's units in one of its own."""
        found = []
        for device in self.devices:
            live, final, truth = map(device.trajectory, ("live", "final", "truth"))
            if live and truth:
                scales = scales_into_final(live, device.worlds_of(live), final or live)
                found.append(scales[pair_by_time(live.times_s, truth.times_s)[0]])
            else:
                found.append(np.zeros(0))
        return found

    @cached_property
    def comparison(self) -> Comparison | None:
        """The final poses of all devices after one alignment."""
        if not self.devices:
            return None
        return compare_jointly(self.paired("final"), with_scale=not self.in_metres)


def _is_in_common_map(entry: DeviceSummary) -> bool:
    """Whether the edge's map holds any keyframe of the device."""
    return entry.uses_edge and bool(entry.keyframes.on_edge)


def correct_final_poses(folder: Path, as_a_whole: bool = False) -> None:
    """Move a device's final.tum with the edge's keyframes, which later merges may have moved.

    Poses that are better than the edge's only change their world, `as_a_whole`.
    """
    device = DeviceFiles(folder)
    try:
        final, keyframes = device.trajectory("final"), device.trajectory("edge")
        in_metres = device.frames["in_metres"][np.isfinite(device.frames["in_metres"])][-1:].any()
    except InputError:  # Scoring names the damaged file.
        return
    if final and keyframes and as_a_whole:
        if fitted := compare(final, keyframes, not in_metres):
            moved = final._replace(poses=fitted.alignment.of_poses(final.poses))
            write_text(folder / "final.tum", tum_text(moved))
    elif final and keyframes:
        write_text(folder / "final.tum", tum_text(moved_with(final, keyframes, not in_metres)))


def summarise_joint(
    folder: Path, entries: list[DeviceSummary], edge_start_s: float | None, warnings: list[str]
) -> JointSummary:
    """Score the devices together. Writes joint.csv, sets each `joined_s` and adds to `warnings`.

    `edge_start_s` is what the edge's clock read when the run began, if that is known.
    """
    if not (folder / "edge.json").is_file():
        return JointSummary()
    statistics = json.loads((folder / "edge.json").read_bytes())["statistics"]
    merges = [_on_run_clock(each, edge_start_s) for each in statistics["merges"]]
    fleet = Fleet([DeviceFiles(folder / entry.name, entry) for entry in entries])
    for entry in entries:
        first_s = _first_s([each for each in merges if entry.name in each.devices])
        entry.joined_s = None if first_s is None else first_s - entry.start_delay_s
    try:
        comparison, rows = fleet.comparison, list(_rows(fleet, merges))
    except InputError as error:
        warnings.append(f"the devices are not scored together: {error}")
        comparison, rows = None, []
    write_csv(folder / "joint.csv", COLUMNS, rows)
    warnings += [_scale_warning(**each) for each in statistics.get("scale_conflicts", ())]
    warnings += _warnings_of(entries)
    return JointSummary(
        ate_m=comparison.rmse_m if comparison else None,
        alignment="se3" if fleet.in_metres else "sim3",
        maps=statistics["maps"],
        first_merge_s=_first_s(merges),
        merges=merges,
        relative_error_m=RelativeErrors(
            live=_spread(rows, "live_error_m"), final=_spread(rows, "final_error_m")
        ),
    )


def _on_run_clock(merge: dict[str, Any], edge_start_s: float | None) -> Merge:
    def shifted(time_s: float | None) -> float | None:
        return None if time_s is None or edge_start_s is None else time_s - edge_start_s

    return Merge(
        devices=merge["devices"],
        time_s=shifted(merge["time_s"]),
        undone=merge["undone_s"] is not None,
        undone_s=shifted(merge["undone_s"]),
    )


def _first_s(merges: list[Merge]) -> float | None:
    """The time of the first merge that was not undone."""
    return min((m.time_s for m in merges if m.time_s is not None and not m.undone), default=None)


def groups_over_time(merges: list[Merge], names: Sequence[str], times_s: Array) -> Array:
    """A label for each device and time, equal for devices whose maps were then merged."""
    rows = {name: row for row, name in enumerate(names)}
    for name in itertools.chain.from_iterable(each.devices for each in merges):
        rows.setdefault(name, len(rows))
    groups = np.repeat(np.arange(len(rows))[:, None], len(times_s), axis=1)
    for merge in (each for each in merges if each.time_s is not None):
        until_s = np.inf if merge.undone_s is None else merge.undone_s
        one, other = (groups[rows[name]].copy() for name in merge.devices)
        stands = (times_s >= merge.time_s) & (times_s < until_s)
        groups = np.where(stands & (groups == other), one, groups)
    return groups[: len(names)]


def _rows(fleet: Fleet, merges: list[Merge]) -> Iterator[dict[str, Any]]:
    """How each device sees each other one, while both have a pose and their maps are merged."""
    if fleet.comparison is None:
        return
    live, final, scale = fleet.paired("live"), fleet.paired("final"), fleet.comparison.scale
    times_s = np.unique(np.round(fleet.comparison.times_s / STEP_S)) * STEP_S
    groups = groups_over_time(merges, fleet.names, times_s)
    scales = [scale * each for each in fleet.live_scales()]
    for one, other in itertools.permutations(range(len(live)), 2):
        tied_s = times_s[groups[one] == groups[other]]
        live_m, distances_m = seen_from(live[one], live[other], tied_s, STEP_S / 2, scales[one])
        final_m, _ = seen_from(final[one], final[other], tied_s, STEP_S / 2, scale)
        table = np.column_stack([tied_s, distances_m, live_m, final_m])
        for time_s, *lengths_m in table[np.isfinite(table).all(axis=1)].tolist():
            cells = (time_s, fleet.names[one], fleet.names[other], *lengths_m)
            yield dict(zip(COLUMNS, cells, strict=True))


def _spread(rows: list[dict[str, Any]], column: str) -> RelativeError:
    errors_m = [row[column] for row in rows]
    p50, p95, most = np.percentile(errors_m, (50, 95, 100)).tolist() if rows else [None] * 3
    return RelativeError(count=len(rows), p50=p50, p95=p95, max=most)


def outside_the_saved_map(entries: list[DeviceSummary]) -> list[str]:
    """A warning for each device that the edge heard of, but did not place in the saved map."""
    return [
        f"{each.name} did NOT join the saved map, so it is in another world."
        for each in entries
        if each.uses_edge and (world := each.edge_slam.world) and not world.startswith(f"{_SAVED}/")
    ]


def _scale_warning(devices: list[str], ratio: float) -> str:
    first, second = (name.partition("/")[0] for name in devices)
    first = "the saved map" if first == _SAVED else first
    return (
        f"{first} and {second} disagree on the scale: {second} measures the same place as "
        f"{ratio:.2f} times as large. Their maps were NOT merged, so that neither harms the other. "
        "Check each one's --depth-scale, stereo baseline or accelerometer."
    )


def _warnings_of(entries: list[DeviceSummary]) -> list[str]:
    tracked = [each for each in entries if each.tracked_frames]
    warnings = [
        f"{each.name} has no keyframe in the common map, so the joint scores leave it out."
        for each in tracked
        if not _is_in_common_map(each)
    ]
    worlds = {each.edge_slam.world for each in tracked if _is_in_common_map(each)}
    if len(worlds) > 1:
        warnings.append(
            f"the devices ended in {len(worlds)} separate worlds. The joint ATE aligns them as "
            "one, so it mostly tells how far apart those are."
        )
    return warnings
