"""The rows of a device's frames.csv, keyframes.csv and windows.csv."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

from slam_device.device import Device
from slam_device.uplink.records import KeyframeRecord
from testbed.results.folder import csv_text, replacing
from testbed.results.frames import FrameRecord

if TYPE_CHECKING:
    from netem.trace import Trace

Row = dict[str, Any]

FRAME_COLUMNS = (
    "frame time_s state inliers keyframe_id read_ms tracking_ms latency_ms "
    "world in_metres jump pose_age_ms shown_frame sent_bytes"
)
KEYFRAME_COLUMNS = (
    "keyframe_id time_s created_s inserted_s local_mapping_ms local_keyframes fixed_keyframes "
    "bytes sent_s arrived_s corrected_s upload_ms correction_ms culled"
)
_WINDOW_COLUMNS = (
    "time_s capacity_bps estimate_bps budget_bits sent_bits probe_bits unacknowledged_bits "
    "offered_bits sent_keyframes backlog_keyframes limited"
)
_COMPARED_COLUMN = "estimate_{}_bps"
_ROWS_AT_A_TIME = 256


@contextmanager
def writing(path: Path) -> Iterator[TextIO]:
    """For a file that is to be either whole or as it was, and whose text is never all in memory."""
    with replacing(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        yield file


def write_table(path: Path, columns: str, rows: Iterable[Row]) -> None:
    names = columns.split()
    every = chain([dict(zip(names, names, strict=True))], rows)
    with writing(path) as file:
        file.writelines(iter(lambda: csv_text(names, islice(every, _ROWS_AT_A_TIME)), ""))


def window_columns(device: Device) -> str:
    """They end with one for each estimator that listened without setting D."""
    compared = device.uplink.compared if device.uplink else {}
    return " ".join([_WINDOW_COLUMNS, *map(_COMPARED_COLUMN.format, compared)])


def frame_rows(records: Iterable[FrameRecord]) -> list[Row]:
    return [
        _fields(record)
        | {
            "read_ms": _ms(record.read_s),
            "tracking_ms": _ms(record.tracking_s),
            "latency_ms": _ms(record.latency_s),
            "pose_age_ms": _ms(record.pose_age_s),
        }
        for record in records
    ]


def keyframe_rows(
    device: Device, made_s: Mapping[int, float], edge_clock_offset_s: float, virtual_clock: bool
) -> Iterator[Row]:
    """`made_s` says when the tracker made each. Initialisation also makes keyframes of earlier
    frames: those are created when inserted."""

    def row(keyframe_id: int, record: KeyframeRecord) -> Row:
        created_s = min(made_s.get(keyframe_id, record.inserted_s), record.inserted_s)
        arrived_s = record.arrived_edge_clock_s
        if arrived_s is not None:
            arrived_s -= edge_clock_offset_s
        unclocked_s = (record.edge_work_s or 0.0) if virtual_clock else 0.0
        return _fields(record) | {
            "keyframe_id": keyframe_id,
            "created_s": created_s,
            "local_mapping_ms": _ms(record.local_mapping_s),
            "arrived_s": arrived_s,
            "upload_ms": _ms(arrived_s, created_s),
            "correction_ms": _ms(record.corrected_s, created_s - unclocked_s),
            "culled": device.slam is None or device.slam.is_culled(keyframe_id),
        }

    return (row(each, device.keyframes[each]) for each in sorted(device.keyframes))


def window_rows(device: Device, trace: "Trace | None", first: int = 0) -> Iterator[Row]:
    """The windows from the `first` up to the one that told the edge that no data follows."""
    if (uplink := device.uplink) is None:
        return
    for window in chain.from_iterable(uplink.windows.pages(first)):
        if uplink.closed_s is not None and window.time_s > uplink.closed_s:
            break
        end_s = window.time_s + uplink.window_s
        capacity_bps = trace.mean_between(window.time_s, end_s) if trace is not None else None
        compared = {
            _COMPARED_COLUMN.format(name): window.compared_bps.get(name) for name in uplink.compared
        }
        yield _fields(window) | compared | {"capacity_bps": capacity_bps}


def _fields(record: Any) -> Row:
    return {name: getattr(record, name) for name in record.__slots__}


def _ms(seconds: float | None, since_s: float = 0.0) -> float | None:
    return None if seconds is None else 1000 * (seconds - since_s)
