"""Draws one device into a recording. Its entities are those that docs/viewing.md lists."""

from collections import deque

import cv2
import numpy as np
import rerun as rr

from slam_core.arrays import Array
from testbed.results.run_files import Columns, DeviceFiles
from testbed.results.scene import ARRIVED, SENT, WAITING, SceneFrame, Sketch
from testbed.view.source import DeviceSource, Frame, MapSketch, News, Windows

TIMELINE = "run time"

# From Okabe and Ito's palette, which the colour-blind can tell apart.
_GREEN, _YELLOW, _RED = (0, 200, 140), (240, 228, 66), (230, 94, 0)
_BLUE, _PURPLE, _GREY, _WHITE = (86, 180, 233), (204, 121, 167), (170, 170, 170), (255, 255, 255)
_STAGE_COLOURS = np.zeros((3, 3), dtype=np.uint8)
_STAGE_COLOURS[[WAITING, SENT, ARRIVED]] = _RED, _YELLOW, _GREEN
_LINES = {
    "link/capacity": _GREY,
    "link/estimate": _BLUE,
    "link/sent": _PURPLE,
    "link/sent_without_filler": _GREEN,
    "link/delivered": _YELLOW,
    "backlog/waiting": _RED,
    "backlog/sent": _GREEN,
    "tracking/inliers": _BLUE,
}
_TRAIL_FRAMES = 5
_JPEG_QUALITY = 80
_FRUSTUM_SHARE = 0.12  # of the distance to the newest landmarks
_BETWEEN_FRAMES = ("dropped", "unreadable", "skipped")  # states of frames that no tracker saw


class DeviceDrawing:
    """`end_s` is the latest time drawn, and `drawn` names the scenes that have had anything."""

    def __init__(self, stream: rr.RecordingStream, source: DeviceSource) -> None:
        self.end_s = 0.0
        self.drawn: set[str] = set()
        self._stream, self._source = stream, source
        self._recent: deque[SceneFrame] = deque(maxlen=_TRAIL_FRAMES)
        self._state = ""
        self._camera = "edge/camera" if source.settings.offload == "frames" else "device/camera"
        self._rig = source.sequence.rig if source.sequence else None
        self._draw_constants()

    def _log(self, path: str, what: rr.AsComponents, static: bool = False) -> None:
        self._stream.log(f"{self._source.name}/{path}", what, static=static)

    def _at(self, run_s: float) -> None:
        self.end_s = max(self.end_s, run_s)
        self._stream.set_time(TIMELINE, duration=float(run_s))

    def _draw_constants(self) -> None:
        # An IMU aligns the world with gravity; without one it is the first camera's frame.
        inertial = self._source.settings.inertial
        axes = rr.ViewCoordinates.RIGHT_HAND_Z_UP if inertial else rr.ViewCoordinates.RDF
        for path in ("device", "edge", "result"):
            self._log(path, axes, static=True)
        for path, colour in _LINES.items():
            name = path.split("/")[1].replace("_", " ")
            line = rr.SeriesLines(colors=colour, names=name, interpolation_mode="StepAfter")
            self._log(path, line, static=True)
        arrived = rr.SeriesPoints(colors=_GREEN, names="arrived", markers="circle", marker_sizes=2)
        never = rr.SeriesPoints(colors=_RED, names="never arrived", markers="cross", marker_sizes=3)
        self._log("uploads/arrived", arrived, static=True)
        self._log("uploads/never", never, static=True)

    def draw(self, news: News) -> None:
        match news:
            case Frame():
                self._draw_frame(news)
            case SceneFrame():
                self._draw_corners(news)
                self._draw_camera(news.pose)
            case MapSketch(holder, sketch):
                self.drawn.add(holder)
                self._draw_sketch(holder, sketch)
            case Windows(rows):
                self._draw_windows(rows)

    def note(self, run_s: float, text: str, level: str = "INFO") -> None:
        self._at(run_s)
        self._log("events", rr.TextLog(text, level=level))

    def _draw_frame(self, frame: Frame) -> None:
        self._at(frame.run_s)
        if frame.image is not None:
            _, data = cv2.imencode(".jpg", frame.image, (cv2.IMWRITE_JPEG_QUALITY, _JPEG_QUALITY))
            image = rr.EncodedImage(contents=data.tobytes(), media_type="image/jpeg")
            self._log("image/pixels", image)
        if frame.state in _BETWEEN_FRAMES:
            self._log("image/corners", rr.Points2D([]))
            self._log("image/trails", rr.LineStrips2D([]))
        elif frame.state != self._state:
            self._state = frame.state
            self.note(frame.run_s, frame.state, "WARN" if frame.state == "lost" else "INFO")
        if np.isfinite(frame.inliers):
            self._log("tracking/inliers", rr.Scalars(frame.inliers))

    def _draw_corners(self, frame: SceneFrame) -> None:
        self.drawn.add("frames")
        self._at(frame.time_s)
        self._recent.append(frame)
        trails = np.repeat(frame.pixels[:, None], len(self._recent), axis=1)
        for age, earlier in enumerate(list(self._recent)[-2::-1], 1):
            _, now, then = np.intersect1d(frame.tags, earlier.tags, return_indices=True)
            trails[now, age:] = earlier.pixels[then, None]
        colours = np.where(frame.located[:, None], _GREEN, _YELLOW).astype(np.uint8)
        # Rerun counts from the corner of the first pixel, and we from its centre.
        corners = rr.Points2D(frame.pixels + 0.5, colors=colours, radii=rr.Radius.ui_points(1.8))
        self._log("image/corners", corners)
        lines = rr.LineStrips2D(trails + 0.5, colors=colours, radii=rr.Radius.ui_points(0.5))
        self._log("image/trails", lines)

    def _draw_camera(self, pose: Array | None) -> None:
        if pose is None:
            return
        if self._rig is not None and self._rig.imu is not None:
            pose = pose @ self._rig.body_from_camera
        self._log(self._camera, rr.Transform3D(translation=pose[:3, 3], mat3x3=pose[:3, :3]))
        if "camera" not in self.drawn:
            self.drawn.add("camera")
            self._draw_lens(_FRUSTUM_SHARE)

    def _draw_lens(self, size: float) -> None:
        focal_px, sides_px = 500.0, (640, 480)
        if self._rig is not None:
            camera = self._rig.camera
            focal_px, sides_px = camera.fx, (camera.width, camera.height)
        lens = rr.Pinhole(
            focal_length=focal_px, resolution=sides_px, image_plane_distance=size, color=_WHITE
        )
        self._log(f"{self._camera}/lens", lens)

    def _draw_sketch(self, path: str, sketch: Sketch) -> None:
        self._at(sketch.clock_s)
        cloud = rr.Points3D(sketch.landmarks, colors=_GREY, radii=rr.Radius.ui_points(0.8))
        self._log(f"{path}/landmarks", cloud)
        keyframes = rr.Points3D(
            sketch.positions,
            colors=_STAGE_COLOURS[sketch.stages],
            radii=rr.Radius.ui_points(3.0),
            labels=[f"keyframe {each:.0f}" for each in sketch.keyframe_ids],
            show_labels=False,
        )
        self._log(f"{path}/keyframes", keyframes)
        self._log(f"{path}/path", _line(sketch.positions, _BLUE))
        if self._camera.startswith(path) and len(sketch.landmarks) and len(sketch.positions):
            distances = np.linalg.norm(sketch.landmarks[-200:] - sketch.positions[-1], axis=1)
            self._draw_lens(_FRUSTUM_SHARE * float(np.median(distances)))

    def _draw_windows(self, rows: dict[str, Array]) -> None:
        times_s, window_s = rows["time_s"], self._source.settings.window
        series = {
            "link/capacity": rows["capacity_bps"] / 1e6,
            "link/estimate": rows["estimate_bps"] / 1e6,
            "link/sent": rows["sent_bits"] / window_s / 1e6,
            "link/sent_without_filler": (rows["sent_bits"] - rows["probe_bits"]) / window_s / 1e6,
            "backlog/waiting": rows["backlog_keyframes"],
            "backlog/sent": rows["sent_keyframes"],
        }
        for path, values in series.items():
            self._plot(path, times_s, values)

    def _plot(self, path: str, times_s: Array, values: Array) -> None:
        known = np.isfinite(times_s) & np.isfinite(values)
        if known.any():
            self.end_s = max(self.end_s, float(times_s[known].max()))
            self._stream.send_columns(
                f"{self._source.name}/{path}",
                [rr.TimeColumn(TIMELINE, duration=times_s[known])],
                rr.Scalars.columns(scalars=values[known]),
            )

    def draw_link(self, seconds: Columns) -> None:
        self._plot("link/delivered", seconds["time_s"], seconds["delivered_bps"] / 1e6)

    def draw_uploads(self, keyframes: Columns) -> None:
        """Each keyframe at the time that it was made: the seconds that it took to the edge."""
        made_s, took_s = keyframes["created_s"], keyframes["upload_ms"] / 1000
        self._plot("uploads/arrived", made_s, took_s)
        stayed = np.isnan(took_s) & (keyframes["culled"] != 1)
        self._plot("uploads/never", made_s[stayed], np.zeros(stayed.sum()))

    def draw_final_map(self, whole: Sketch | None) -> None:
        if whole is not None:
            cloud = rr.Points3D(whole.landmarks, colors=_GREY, radii=rr.Radius.ui_points(0.6))
            self._log("result/landmarks", cloud, static=True)

    def draw_trajectories(self, files: DeviceFiles) -> None:
        """The final one, and the truth moved onto it."""
        if (final := files.trajectory("final")) is not None:
            self._log("result/final", _line(final.positions, _BLUE), static=True)
        if (compared := files.comparisons.get("final")) is not None:
            scale, rotation, shift = compared.alignment
            truth = (compared.true - shift) @ rotation / scale
            self._log("result/truth", _line(truth, _YELLOW), static=True)


def _line(positions: Array, colour: tuple[int, int, int]) -> rr.LineStrips3D:
    return rr.LineStrips3D([positions], colors=colour, radii=rr.Radius.ui_points(0.8))
