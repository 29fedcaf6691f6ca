"""Builds a run's summary from the figures and the files of its devices and its edge."""

import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from slam_core.sensors.rig import SENSORS
from testbed.errors import InputError, RunError
from testbed.results.commit import running_commit
from testbed.results.energy import model_energy
from testbed.results.folder import plain
from testbed.results.limits import jains_index, limit_shares, named, with_host
from testbed.results.run_files import TRAJECTORIES, Columns, DeviceFiles
from testbed.results.schema import DeviceSummary, EdgeSlamStatistics, JointSummary, RunSummary
from testbed.settings.model import DeviceSettings, RunSettings

if TYPE_CHECKING:
    from testbed.sequences import Sequence

# The warnings of a run that was too short for its --edge-crash, under either network.
ENDED_BEFORE_CRASH = "the run ended before the time of --edge-crash; nothing crashed."
ENDED_BEFORE_RESTART = "the run ended before --edge-crash had restarted the edge."


@dataclass
class Outcome:
    """What a runner reports. The dictionaries hold keys of the schema, as processes send them."""

    devices: list[dict[str, Any]]
    edge: dict[str, Any] = field(default_factory=dict)
    mechanisms: dict[str, Any] = field(default_factory=dict)
    host: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    error: str | None = None
    first_frame_s: float | None = None  # when the run began, by time.monotonic()
    edge_start_s: float | None = None  # and by the edge's clock
    joint: JointSummary = field(default_factory=JointSummary)


def device_status(error: str | None, finished: bool) -> dict[str, Any]:
    """The `status` and `error` of a device's summary."""
    status = "failed" if error else "complete" if finished else "interrupted"
    return {"status": status, "error": error}


def summarise_device(
    folder: Path,
    settings: DeviceSettings,
    sequence: "Sequence",
    known: dict[str, Any],
    warnings: list[str],
    link_sharers: int = 1,
    edge_throttled_s: float = 0.0,
) -> DeviceSummary:
    """A device's entry, from its settings, its runner's figures and its files. Adds warnings."""
    entry = DeviceSummary(
        name=folder.name,
        sequence=sequence.name,
        rendered=sequence.rendered,
        sensor=settings.sensor,
        offload=settings.offload,
        local_selector=settings.selectors[0],
        global_selector=Path(settings.policy or settings.selectors[1]).name,
        policy=settings.policy,
        estimator=settings.estimator,
        start_frame=settings.start_frame,
        start_delay_s=settings.start_delay,
        alignment="se3" if SENSORS[settings.sensor].in_metres else "sim3",
        **plain(known),
    )
    if settings.device_command:
        entry.offload, entry.command = "command", settings.device_command
        entry.local_selector = entry.global_selector = entry.policy = entry.estimator = None
        _take_trajectories_of_edge(folder)
    if entry.tracks_on_edge:
        entry.codec = settings.codec
    if entry.uploads_keyframes:
        entry.encoding, entry.upload_fraction = settings.encoding, settings.upload_fraction
    if (folder / "edge.json").is_file():
        edge = json.loads((folder / "edge.json").read_text(encoding="utf-8"))
        entry.edge_slam = EdgeSlamStatistics.model_validate(edge["statistics"])
        entry.keyframes.on_edge = len(edge["keyframe_ids"])
        entry.loops_closed = entry.edge_slam.loops_closed
    if entry.slam.own_loops is not None:
        from slam_device.offloading.auto import is_new_loop

        own = [is_new_loop(each, entry.edge_slam.loops or []) for each in entry.slam.own_loops]
        entry.loops_closed = (entry.loops_closed or 0) + sum(own)
    own_warnings = _score(folder, entry, sequence, settings.frames) + _warnings_of(entry)
    if settings.refine_calibration and entry.slam:
        from testbed.results.calibration import summarise_calibration  # It loads Numba.

        own_warnings += summarise_calibration(folder, entry, sequence)
    try:
        if entry.stages_ms and len((files := DeviceFiles(folder, entry)).frames):
            _add_deadline_and_energy(files, settings, sequence)
            entry.limit_shares = limit_shares(files, settings, link_sharers, edge_throttled_s)
    except InputError as error:
        own_warnings.append(f"the deadline, limits or energy are left out: {error}")
    warnings.extend(f"{folder.name}: {warning}" for warning in own_warnings)
    return entry


def summarise_devices(
    folder: Path, settings: RunSettings, sequences: "list[Sequence]", outcome: Outcome
) -> list[DeviceSummary]:
    """The entries of a run's devices. Adds warnings, and the joint scores, to the outcome."""
    from testbed.results.joint import correct_final_poses, outside_the_saved_map, summarise_joint

    entries = []
    shared = settings.link_sharers, outcome.edge.get("throttled_s") or 0.0
    each = zip(settings.each_device, sequences, outcome.devices, strict=True)
    for number, (own, sequence, known) in enumerate(each, 1):
        own_folder = folder / f"device-{number}"
        if settings.has_common_map and own.reaches_the_edge:
            with _failing_run_on_error(outcome):
                correct_final_poses(own_folder, bool((known.get("slam") or {}).get("maps_itself")))
        entries.append(
            summarise_device(own_folder, own, sequence, known, outcome.warnings, *shared)
        )
    with _failing_run_on_error(outcome):
        outcome.joint = summarise_joint(folder, entries, outcome.edge_start_s, outcome.warnings)
    outcome.warnings += outside_the_saved_map(entries) if settings.map else []
    return entries


@contextmanager
def _failing_run_on_error(outcome: Outcome) -> Iterator[None]:
    """On a full disk the run has failed, but its figures can still be printed."""
    try:
        yield
    except RunError as error:
        outcome.error = outcome.error or str(error)


def build_summary(
    network: str, outcome: Outcome, devices: list[DeviceSummary], started_s: float, ended_s: float
) -> RunSummary:
    """The whole of summary.json. The times are by time.monotonic()."""
    errors = [f"{each.name}: {each.error}" for each in devices if each.error]
    error = "; ".join([outcome.error, *errors] if outcome.error else errors) or None
    first_frame_s = outcome.first_frame_s
    summary = {
        "version": version("adaptslam"),
        "commit": None if first_frame_s is None else running_commit(),  # unknown if salvaged
        **device_status(error, all(each.status == "complete" for each in devices)),
        "network": network,
        "mechanisms": outcome.mechanisms,
        "warnings": outcome.warnings,
        "startup_s": None if first_frame_s is None else first_frame_s - started_s,
        "duration_s": None if first_frame_s is None else ended_s - first_frame_s,
        "host": outcome.host,
        "edge": plain(outcome.edge),
        "devices": devices,
        "joint": outcome.joint,
        "fairness": jains_index([each.link.sent_bps or 0.0 for each in devices if each.uses_edge]),
        "fairness_on_time": jains_index([each.on_time or 0.0 for each in devices]),
    }
    run = RunSummary.model_validate(summary)
    for device in run.devices:
        if device.limit_shares is not None:
            device.limit_shares = with_host(device.limit_shares, device, run)
            device.limited_by = named(device.limit_shares)
    # Through a dump, so that every key is set, as in the summary that will be loaded.
    return RunSummary.model_validate(run.model_dump())


def _take_trajectories_of_edge(folder: Path) -> None:
    """What an edge's program left counts as the only device's, unless that left its own."""
    for name in ("final.tum", "live.tum"):
        left, is_alone = folder.parent / "edge" / name, len([*folder.parent.glob("device-*")]) == 1
        if is_alone and left.is_file() and not (folder / name).exists():
            with suppress(OSError):
                shutil.copyfile(left, folder / name)


def _add_deadline_and_energy(
    device: DeviceFiles, settings: DeviceSettings, sequence: "Sequence"
) -> None:
    entry, frames = device.entry, device.frames
    steps_s = np.diff(sequence.times_s)
    period_s = float(np.median(steps_s)) if len(steps_s) else 0.0
    entry.deadline_ms = settings.deadline_ms or round(1000 * period_s, 3) or None
    if entry.deadline_ms:
        has_pose = np.isfinite(frames["world"])
        entry.on_time = float(np.mean(has_pose & (frames["latency_ms"] <= entry.deadline_ms)))
    model_energy(device, settings, float(np.ptp(frames["time_s"])) + period_s)


def _score(
    folder: Path, entry: DeviceSummary, sequence: "Sequence", frames: int | None
) -> list[str]:
    """Write truth.tum, and put the scores into the entry. Returns warnings."""
    from testbed.results.summary_scores import complete_scores
    from testbed.scoring.ate import MAX_TIME_DIFFERENCE_S, nearest
    from testbed.scoring.trajectory import write_tum

    truth, warnings = sequence.ground_truth, []
    if truth is not None:
        with suppress(OSError):  # on a full disk the figures can still be printed
            folder.mkdir(exist_ok=True)
            write_tum(folder / "truth.tum", truth)
    device = DeviceFiles(folder, entry, {"truth": truth})
    for name in TRAJECTORIES:
        try:
            device.trajectory(name)
        except InputError as error:
            warnings.append(f"{name}.tum is not scored: {error}")
            device.trajectories[name] = None
    if entry.command:
        if not (poses := device.trajectory("final") or device.trajectory("live")):
            return warnings
        times_s = sequence.times_s[:frames]
        posed = nearest(times_s, poses.times_s, MAX_TIME_DIFFERENCE_S)[0]
        entry.frames, entry.tracked_frames = len(times_s), len(posed)
    try:
        complete_scores(device, sequence.times_s[:frames])
    except InputError as error:
        warnings.append(f"live.tum and shown.tum are not scored: {error}")
        usable = device.trajectories | {"live": None, "shown": None}
        device = DeviceFiles(folder, entry, usable)
        device.frames = Columns(None)
        complete_scores(device, sequence.times_s[:frames])
    if truth is not None and entry.ate_m.final is None and "final" in device.estimates:
        ours_s, true_s = device.estimates["final"].times_s, truth.times_s
        warnings.append(
            "no ATE, as too few poses can be aligned with the ground truth. "
            f"They run from {ours_s[0]:.3f} to {ours_s[-1]:.3f} s, and the ground truth from "
            f"{true_s[0]:.3f} to {true_s[-1]:.3f} s."
        )
    return warnings


def _warnings_of(entry: DeviceSummary) -> list[str]:
    if entry.frames is None and not entry.command:
        return []
    sensor, maps = SENSORS[str(entry.sensor)], entry.slam.maps or 0
    scaled_by_imu = sensor.imu and not (sensor.right or sensor.depth)
    scaled_s = entry.slam.imu_initialised_s
    uploading = entry.status == "complete" and entry.uploads_keyframes
    unanswered = entry.status == "complete" and not entry.corrections.final
    conditions = [
        (entry.tracked_frames == 0, "no frame was tracked."),
        (
            scaled_by_imu and entry.slam and entry.tracked_frames and scaled_s is None,
            "the IMU was never initialised, so the map is not in metres and its ATE is mostly the "
            "wrong scale.",
        ),
        (
            scaled_by_imu and scaled_s,
            f"live.tum is not in metres for its first {scaled_s or 0:.1f} s, until the IMU was "
            "initialised; that part is scaled for its scores. final.tum is in metres throughout.",
        ),
        (
            maps > 1,
            f"tracking left {maps} unmerged maps. The ATE is of the largest alone, and the frames "
            "of the others count against the all-frames score.",
        ),
        (
            uploading
            and entry.upload_fraction
            and entry.keyframes.created
            and not entry.keyframes.uploaded,
            "no keyframe reached the edge; check the link, or the edge's address and keys.",
        ),
        (
            entry.keyframes.dropped,
            f"{entry.keyframes.dropped} unsent keyframes were dropped, as too many waited.",
        ),
        (entry.unreadable_frames, f"{entry.unreadable_frames} images could not be read."),
        (
            entry.link.looped,
            f"the trace {entry.link.trace} is shorter than the run, and looped.",
        ),
        (entry.edge_restarts, "the edge restarted, and keyframes were sent again."),
        (
            uploading and unanswered,
            "the edge's final correction did not arrive in time.",
        ),
        (
            entry.tracks_on_edge and unanswered and entry.tracked_frames,
            "the edge's final trajectory did not arrive, so final.tum has the poses as they came.",
        ),
        (
            entry.narrowed_selections,
            f"{entry.narrowed_selections} selections searched only part of their candidates.",
        ),
    ]
    return [warning for holds, warning in conditions if holds]
