"""The part of the page about how near a device's poses are to the truth."""

from slam_core.arrays import Array
from testbed.report.markup import MISSING, cards, element, number, picture, table
from testbed.report.slam_figures import score_figure, trajectory_figure
from testbed.results.run_files import DeviceFiles, lookup
from testbed.results.summary_terms import alignment_of, offload_of

_ESTIMATES = {
    "final": "each frame, moved with its keyframe's last pose",
    "live": "each pose as the tracker gave it",
    "edge": "the edge's keyframes",
}


def accuracy_section(device: DeviceFiles) -> list[str]:
    """Pieces of HTML."""
    parts = [
        element("h3", "Trajectory"),
        picture(trajectory_figure(device), "Trajectory against ground truth, and error over time"),
        _absolute_errors(device),
    ]
    if device.summary.get("all_frames") or lookup(device.summary, "jumps_m", "max"):
        parts += [
            element("h3", "All frames, and what a user feels"),
            picture(score_figure(device), "Share of all frames within each distance, and jumps"),
            _further_scores(device),
        ]
    return parts


def _absolute_errors(device: DeviceFiles) -> str:
    meanings = dict(_ESTIMATES)
    if offload_of(device.summary) == "none":
        meanings["edge"] = "the keyframes of the device's global map"
    rows = []
    for name, meaning in meanings.items():
        estimate, scored = device.estimates.get(name), device.comparisons.get(name)
        rows.append(
            (
                f"{name}: {meaning}",
                number(lookup(device.summary, "ate_m", name), 4),
                number(scored.errors_m.max() if scored else None, 4),
                number(len(estimate.times_s) if estimate else 0),
                number(len(scored.times_s) if scored else 0),
                _span(estimate.times_s - device.start_s) if estimate else MISSING,
            )
        )
    header = ("Trajectory", "ATE, m", "Largest error, m", "Poses", "Scored", "Covers, s")
    remark = (
        "ATE, the absolute trajectory error, is the RMS position error after one alignment of "
        f"each trajectory: {alignment_of(device.summary)} frame. A pose is scored if there is "
        "ground truth within 10 ms of it."
    )
    live = device.trajectory("live")
    if live and (worlds := len(set(device.worlds_of(live).numbers))) > 1:
        remark += (
            f" The live poses were given in {worlds} worlds; each of those was first moved, as one "
            "piece, onto the final poses."
        )
    return table(header, rows) + element("p", remark, "fine")


def _span(times_s: Array) -> str:
    return f"{times_s[0]:.1f} to {times_s[-1]:.1f}"


def _further_scores(device: DeviceFiles) -> str:
    summary = device.summary

    def length(*keys: str) -> str:
        return number(lookup(summary, *keys), 4, unit="m")

    def count(*keys: str) -> str:
        return number(lookup(summary, *keys))

    scale_error = summary.get("scale_error")
    entries = [
        (
            "Frames with ground truth",
            count("all_frames", "frames"),
            f"{count('all_frames', 'with_pose')} have a pose",
        ),
        ("RPE, final", length("rpe_m", "final"), "over 1 s"),
        ("RPE, shown in time", length("rpe_m", "shown"), "over 1 s"),
        ("Largest jump", length("jumps_m", "max"), f"of {count('jumps_m', 'count')} jumps"),
        (
            "Scale error",
            MISSING if scale_error is None else f"{scale_error:+.2%}",
            "of the final poses" if device.in_metres else "one camera tells no scale",
        ),
    ]
    return cards(entries, "cards minor") + element(
        "p",
        "The curve is of the final poses. A frame that was lost, dropped or left in another map is "
        "within no distance. RPE, the relative pose error, is the RMS error of the motion from "
        "each frame to the one a second later.",
        "fine",
    )
