"""The options that `run`, `device` and `edge` share. None means: not given on the command line."""

import inspect
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

EXIT_STATUS = {"complete": 0, "failed": 1, "interrupted": 130}


def option(metavar: str, text: str) -> Any:
    """An option named after its parameter."""
    return typer.Option(metavar=metavar, help=text, show_default=False)


Config = Annotated[Path | None, option("FILE", "TOML file of settings; options override it.")]
Sequence = Annotated[
    str | None, option("PATH", "demo (default), building, a dataset, images, a video or a ROS bag.")
]
Calibration = Annotated[
    str | None, option("FILE", "A calibration file, in place of the sequence's own.")
]
Sensor = Annotated[
    str | None, option("NAME", "mono (default), mono-inertial, stereo, stereo-inertial or rgbd.")
]
Frames = Annotated[int | None, option("N", "Stop after this many frames.")]
StartFrame = Annotated[
    int | None, option("N", "Skip the first N frames; --frames counts from there.")
]
StartDelay = Annotated[
    float | None, option("S", "Begin this long after the run does; see also --device.")
]
DepthScale = Annotated[
    float | None,
    option("X", "Depth units a metre. Default: 5000 in the TUM layout, otherwise 1000."),
]
RotationTag = Annotated[
    str | None,
    option("WAY", "apply or ignore a video's or photo's rotation tag, as the calibration did."),
]
ImageTopic = Annotated[str | None, option("TOPIC", "A bag's images. Default: found.")]
RightTopic = Annotated[str | None, option("TOPIC", "A bag's right camera. Default: found.")]
DepthTopic = Annotated[str | None, option("TOPIC", "A bag's depth images. Default: found.")]
ImuTopic = Annotated[str | None, option("TOPIC", "A bag's IMU. Default: found.")]
TruthTopic = Annotated[str | None, option("TOPIC", "A bag's ground truth. Default: found.")]
RefineCalibration = Annotated[
    bool | None,
    typer.Option(
        "--refine-calibration/--no-refine-calibration",
        help="Let the global adjustment refine the calibration (default), or keep it as given.",
        show_default=False,
    ),
]
TruthOffset = Annotated[float | None, option("S", "Add this to the ground truth's times.")]
TruthScale = Annotated[
    float | None, option("X", "The ground truth's units a metre: 1000 for millimetres.")
]
TruthMirror = Annotated[
    str | None, option("AXIS", "Reverse x, y or z of a left-handed ground truth.")
]
TruthInvert = Annotated[
    str | None, option("WHAT", "poses or rotations, if the ground truth's are world-to-camera.")
]
TruthLever = Annotated[
    str | None, option("X,Y,Z", "Where the body is in the ground truth's own axes, in metres.")
]
TruthRotation = Annotated[
    str | None, option("X,Y,Z", "How the body is turned in those axes: a rotation vector, degrees.")
]
Offload = Annotated[
    str | None, option("WHAT", "keyframes (default), frames (the edge also tracks), none or auto.")
]
Favour = Annotated[str | None, option("WHAT", "Of --offload auto: accuracy (default) or energy.")]
Codec = Annotated[str | None, option("NAME", "Of --offload frames: jpeg (default) or h264.")]
Encoding = Annotated[str | None, option("NAME", "Of keyframes: plain (default) or compact.")]
DeviceKeyframes = Annotated[
    int | None, option("N", "The most keyframes in a device's map (default 200).")
]
Selector = Annotated[
    str | None,
    option(
        "NAME",
        "adaptslam (default), random, drop-oldest, orbbuf, brute-force, uniform, full, "
        "coverage, or an installed one.",
    ),
]
LocalSelector = Annotated[str | None, option("NAME", "Selector of the local map alone.")]
GlobalSelector = Annotated[str | None, option("NAME", "Selector of the uploads alone.")]
Policy = Annotated[
    str | None, option("NAME", "What decides the uploads: FILE.py:CLASS, or a selector's name.")
]
PolicyArg = Annotated[
    list[str] | None, option("KEY=VALUE", "An argument of the policy's class. May be repeated.")
]
Reading = Annotated[
    str | None,
    option(
        "NAME",
        "Of the paper's global selection: newest (default), slot, anchored or backlog.",
    ),
]
Slot = Annotated[
    float | None,
    option("S", "Seconds that one global selection serves; 0 selects in every window. Default: 1."),
]
LocalKeyframes = Annotated[int | None, option("N", "Default: 10, or 25 with an IMU.")]
FixedKeyframes = Annotated[int | None, option("N", "Default: 9, or 10 with an IMU.")]
Estimator = Annotated[
    str | None,
    option("NAME", "burst (default), harmonic, oracle (reads the trace), or an installed one."),
]
Window = Annotated[float | None, option("S", "Length of an upload window. Default: 0.25.")]
WindowPhase = Annotated[
    float | None, option("X", "Shift the upload windows by this share of one, from 0 to 1.")
]
Radio = Annotated[
    str | None, option("NAME_OR_FILE", "Power model: lte (default), 5g, wifi or a file.")
]
DeadlineMs = Annotated[
    float | None, option("X", "A pose that takes longer is late. Default: one frame period.")
]
KeyframeBytes = Annotated[int | None, option("N", "Pad every keyframe to N bytes on the wire.")]
UploadFraction = Annotated[
    float | None, option("X", "Upload at most this share of the keyframes. Default: 1.")
]
TraceScale = Annotated[float | None, option("X", "Multiply the uplink's rates.")]
TraceOffset = Annotated[float | None, option("S", "Start this far into the uplink's trace.")]
EdgeInterval = Annotated[
    float | None, option("S", "Least time between the edge's optimisations. Default: 1.")
]
SharedMap = Annotated[
    bool | None,
    typer.Option(
        "--shared-map/--own-maps",
        help="The edge merges the devices' maps where they overlap, or (default) keeps them apart.",
        show_default=False,
    ),
]
Map = Annotated[
    str | None, option("FILE", "The edge starts from this map.npz, which all devices share.")
]
Seed = Annotated[int | None, option("N", "Seed of everything random. Default: 0.")]
Out = Annotated[
    str | None, option("DIR", "Results folder, new or empty. Default: results/DATE_TIME.")
]
View = Annotated[
    bool | None, typer.Option("--view", help="Watch the run in Rerun.", show_default=False)
]
Json = Annotated[bool, typer.Option("--json", help="Print the summary on standard output.")]
Keys = Annotated[Path | None, option("DIR", "Folder of CURVE keys, from `edge --make-keys`.")]


# The settings that `run` and `device` both take.
_OF_A_DEVICE = {
    "sequence": Sequence,
    "calibration": Calibration,
    "sensor": Sensor,
    "start_frame": StartFrame,
    "frames": Frames,
    "start_delay": StartDelay,
    "depth_scale": DepthScale,
    "rotation_tag": RotationTag,
    "image_topic": ImageTopic,
    "right_topic": RightTopic,
    "depth_topic": DepthTopic,
    "imu_topic": ImuTopic,
    "truth_topic": TruthTopic,
    "truth_offset": TruthOffset,
    "truth_scale": TruthScale,
    "truth_mirror": TruthMirror,
    "truth_invert": TruthInvert,
    "truth_lever": TruthLever,
    "truth_rotation": TruthRotation,
    "refine_calibration": RefineCalibration,
    "offload": Offload,
    "favour": Favour,
    "codec": Codec,
    "encoding": Encoding,
    "device_keyframes": DeviceKeyframes,
    "selector": Selector,
    "local_selector": LocalSelector,
    "global_selector": GlobalSelector,
    "policy": Policy,
    "policy_arg": PolicyArg,
    "reading": Reading,
    "slot": Slot,
    "local_keyframes": LocalKeyframes,
    "fixed_keyframes": FixedKeyframes,
    "estimator": Estimator,
    "window": Window,
    "window_phase": WindowPhase,
    "keyframe_bytes": KeyframeBytes,
    "upload_fraction": UploadFraction,
    "radio": Radio,
    "deadline_ms": DeadlineMs,
    "seed": Seed,
    "view": View,
    "out": Out,
}


def with_device_options(command: Callable[..., None]) -> Callable[..., None]:
    """Put the shared options before a command's own. They arrive in its `**shared`."""
    keyword = inspect.Parameter.KEYWORD_ONLY
    *own, _ = inspect.signature(command).parameters.values()
    shared = [
        inspect.Parameter(name, keyword, default=None, annotation=kind)
        for name, kind in _OF_A_DEVICE.items()
    ]
    parameters = [*shared, *(each.replace(kind=keyword) for each in own)]
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {each.name: each.annotation for each in parameters}
    return command


def settings_among(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a command's arguments that are settings of a run."""
    from testbed.settings.model import RunSettings

    return {key: value for key, value in arguments.items() if key in RunSettings.model_fields}


def finish(summary: Mapping[str, Any], as_json: bool) -> None:
    """Print the summary if asked to, and exit with the status that it calls for."""
    from testbed.results.folder import to_json

    if as_json:
        print(to_json(summary))
    raise typer.Exit(EXIT_STATUS[summary["status"]])
