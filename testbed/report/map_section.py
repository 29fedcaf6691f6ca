"""The part of the page that draws the global map's points."""

import numpy as np
from matplotlib.figure import Figure

from slam_core.arrays import Array
from testbed.report.markup import element, picture
from testbed.report.plotting import BLACK, GREEN, legend_above, new_figure, widest_axes
from testbed.scoring.ate import Comparison

_MOST_POINTS = 100_000
# A few points lie very far off. The view leaves out this percentage at each end of each axis.
_CUT_PERCENT = 2


def map_section(
    stored: dict[str, Array] | None, aligned: Comparison | None, title: str
) -> list[str]:
    """Pieces of HTML; none without a map."""
    if stored is None or not len(stored["keyframe_maps"]):
        return []
    numbers, counts = np.unique(stored["keyframe_maps"], return_counts=True)
    largest = numbers[counts.argmax()]
    points = stored["landmark_positions"][stored["landmark_maps"] == largest]
    points = points[np.isfinite(points).all(axis=1)]
    keyframes = stored["world_from_camera"][stored["keyframe_maps"] == largest, :3, 3]
    if not len(points):
        return []
    text = f"{len(points):,} landmarks and {len(keyframes):,} keyframes"
    text += f", in the largest of {len(numbers)} maps" if len(numbers) > 1 else ""
    if aligned:
        points, keyframes = map(aligned.alignment.of_points, (points, keyframes))
        text += ", aligned with the ground truth"
    in_metres = largest in stored.get("scaled_maps", stored["metric_maps"])
    unit = "m" if aligned or in_metres else "arbitrary scale"
    return [
        element("h3", title),
        element("p", f"{text}. The farthest points lie outside the views."),
        picture(_views(points, keyframes, unit), "The map's points and keyframes, from two sides"),
    ]


def _views(points: Array, keyframes: Array, unit: str) -> Figure:
    """The plane in which the device moved most, and that plane from its side."""
    points = points[:: -(-len(points) // _MOST_POINTS)]
    bounds = np.percentile(points, (_CUT_PERCENT, 100 - _CUT_PERCENT), axis=0)
    low, high = np.vstack([bounds, keyframes]).min(0), np.vstack([bounds, keyframes]).max(0)
    margin = 0.05 * (high - low).max()
    points = points[((points >= low - margin) & (points <= high + margin)).all(axis=1)]
    first, second, third = widest_axes(keyframes)
    figure = new_figure(4.2)
    for axes, view in zip(figure.subplots(1, 2), ([first, second], [first, third]), strict=True):
        dots: dict = {"linestyle": "", "marker": "o", "markeredgewidth": 0}
        axes.plot(
            *points[:, view].T,
            color=BLACK,
            markersize=1.3,
            alpha=0.5,
            label="landmarks",
            rasterized=True,  # as vectors they would make the page slow
            **dots,
        )
        axes.plot(*keyframes[:, view].T, color=GREEN, markersize=3.5, label="keyframes", **dots)
        axes.set(xlabel=f"{'xyz'[view[0]]}, {unit}", ylabel=f"{'xyz'[view[1]]}, {unit}")
        axes.set_aspect("equal", "datalim")
    legend_above(figure.axes[0])
    return figure
