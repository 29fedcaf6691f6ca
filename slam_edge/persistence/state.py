"""All of an atlas as arrays, from which a restarted edge goes on with the same devices."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from slam_core.arrays import Array
from slam_core.errors import SlamError
from slam_core.map import DESCRIPTOR_BYTES
from slam_core.protocol.payloads import KeyframeMessage, decode_rig, encode_rig
from slam_core.sensors.lens import MEASUREMENT_SIZE
from slam_edge.atlas import Atlas, Event
from slam_edge.mapping.devices import Device, Tally
from slam_edge.mapping.global_map import GlobalMap
from slam_edge.merging.validation import Record
from slam_edge.persistence.checking import Shapes, check_range, check_rigid, check_shapes

# The world's arrays, under their own names.
_WORLD: Shapes = {
    "times_s": ("f", ("keyframes",)),
    "poses": ("f", ("keyframes", 4, 4)),
    "motions": ("f", ("keyframes", 9)),
    "map_ids": ("i", ("keyframes",)),
    "owners": ("i", ("keyframes",)),
    "keyframe_ids": ("i", ("keyframes",)),
    "names": ("i", ("keyframes",)),
    "held": ("b", ("keyframes",)),
    "changed": ("b", ("keyframes",)),
    "observed": ("i", ("observations",)),
    "origins": ("i", ("observations",)),
    "measurements": ("f", ("observations", MEASUREMENT_SIZE)),
    "descriptors": ("u", ("observations", DESCRIPTOR_BYTES)),
    "described": ("b", ("observations",)),
    "positions": ("f", ("landmarks", 3)),
    "located": ("b", ("landmarks",)),
    "landmark_ids": ("i", ("landmarks",)),
    "homes": ("i", ("landmarks",)),
}
_OTHERS: Shapes = {
    "observation_counts": ("i", ("keyframes",)),
    "fusions": ("i", ("fusions", 2)),
    "ties": ("i", ("ties", 2)),
    "imu": ("f", ("samples", 7)),  # of all devices, one after the other
    "notes": ("u", ("bytes",)),  # the rest, as JSON
}
_OF_SAVED_MAP: Shapes = {
    "saved_device_names": ("U", ("devices",)),
    "saved_keyframe_devices": ("i", ("keyframes",)),
    "saved_observation_pixels": ("f", ("observations", 2)),
}
_MAP_SETS = {  # by their keys in the notes
    "upright_maps": "gravity_aligned_maps",
    "metric_maps": "metric_maps",
    "held_maps": "held_maps",
}
_SAVED = "saved_"  # before the names of `GlobalMap.saved`


def state_arrays(atlas: Atlas) -> dict[str, Array]:
    """Copies, so that they can be written while the edge goes on."""
    slam_map = atlas.slam_map
    with atlas.lock:
        counts = np.bincount(
            slam_map.observers[: slam_map.observation_count], None, slam_map.keyframe_count
        )
        lengths = {
            "keyframes": slam_map.keyframe_count,
            "observations": slam_map.observation_count,
            "landmarks": slam_map.landmark_count,
        }
        samples = {each: each.imu.samples for each in atlas.devices[:]}
        notes = {
            "devices": [_notes_on(each, len(own)) for each, own in samples.items()],
            "trust": [
                [pair, asdict(record)] for pair, record in atlas.merge_validator.records.items()
            ],
            "events": atlas.events,
            "restarts": slam_map.restarts,
            **{key: getattr(slam_map, name) for key, name in _MAP_SETS.items()},
        }
        return {
            **{
                name: getattr(slam_map, name)[: lengths[str(shape[0])]].copy()
                for name, (_, shape) in _WORLD.items()
            },
            **{_SAVED + name: values for name, values in slam_map.saved.items()},
            "observation_counts": counts,
            "fusions": np.array(list(slam_map.fused_into.items()), dtype=np.int64).reshape(-1, 2),
            "ties": np.array(slam_map.ties, dtype=np.int64).reshape(-1, 2),
            "imu": np.vstack([np.zeros((0, 7)), *samples.values()]),
            "notes": np.frombuffer(json.dumps(notes, default=sorted).encode(), dtype=np.uint8),
        }


def _notes_on(device: Device, samples: int) -> dict[str, Any]:
    plain = ("name", "session", "renames", "new", "again", "next_name")
    return {name: getattr(device, name) for name in plain} | {
        "rig": encode_rig(device.rig).hex(),
        "tally": asdict(device.tally),
        "samples": samples,
    }


def atlas_from_state(arrays: Mapping[str, Array], *, seed: int) -> Atlas:
    """The atlas as it was. Raises SlamError."""
    lengths = check_shapes(arrays, {**_WORLD, **_OTHERS})
    _check_rows(arrays, lengths)
    atlas = Atlas(seed=seed)
    slam_map = atlas.slam_map
    contents = {name: arrays[name] for name in _WORLD}
    slam_map.restore(contents, arrays["observation_counts"], lengths["landmarks"])
    slam_map.fused_into = dict(arrays["fusions"].tolist())
    slam_map.ties = [(one, other) for one, other in arrays["ties"].tolist()]
    if arrays["held"].any():
        _check_saved(arrays)
        slam_map.saved = {name.removeprefix(_SAVED): arrays[name] for name in _OF_SAVED_MAP}
    try:
        _take_notes(atlas, json.loads(arrays["notes"].tobytes()), arrays["imu"])
        check_range("owners", arrays["owners"], len(atlas.devices))
        for map_id in slam_map.separate_maps():
            slam_map.root(map_id)
    except (ValueError, TypeError, LookupError, AttributeError) as error:
        raise SlamError(f"its notes do not fit its maps ({error!r})") from error
    _index_ids(slam_map)
    waiting = {row for each in atlas.devices for row in each.new}
    for row in range(slam_map.keyframe_count):
        if row not in waiting:
            atlas.places.remember(slam_map, row)
    return atlas


def replay(atlas: Atlas, device: Device, record: KeyframeMessage | Array) -> None:
    """Add again what the edge took in after this state was saved, in the same order.

    Landmarks then get the rows that they had, so the ids under which devices know them stay valid.
    """
    atlas.add(device, record)
    atlas.slam_map.restored_landmarks = atlas.slam_map.landmark_count


def _check_rows(arrays: Mapping[str, Array], lengths: dict[str, int]) -> None:
    check_rigid("poses", arrays["poses"])
    check_range("observed", arrays["observed"], lengths["landmarks"], -1)
    for name, rows in (
        ("origins", "landmarks"),
        ("fusions", "landmarks"),
        ("homes", "keyframes"),
        ("ties", "keyframes"),
    ):
        check_range(name, arrays[name], lengths[rows])
    counts = arrays["observation_counts"]
    if counts.min(initial=0) < 0 or counts.sum() != lengths["observations"]:
        raise SlamError("observation_counts do not add up to the observations")
    survivors = np.arange(lengths["landmarks"])
    survivors[arrays["fusions"][:, 0]] = arrays["fusions"][:, 1]
    for _ in range(lengths["landmarks"].bit_length()):
        survivors = survivors[survivors]
    if np.isin(survivors, arrays["fusions"][:, 0]).any():
        raise SlamError("fusions go round in a circle")


def _check_saved(arrays: Mapping[str, Array]) -> None:
    lengths = check_shapes(arrays, _OF_SAVED_MAP)
    check_range("saved_keyframe_devices", arrays["saved_keyframe_devices"], lengths["devices"])
    held = np.flatnonzero(arrays["held"])
    is_whole = arrays["observation_counts"][held].sum() == lengths["observations"]
    if not (is_whole and np.array_equal(held, np.arange(lengths["keyframes"]))):
        raise SlamError("the arrays of its saved map do not fit the keyframes that are held")


def _take_notes(atlas: Atlas, notes: dict[str, Any], samples: Array) -> None:
    slam_map = atlas.slam_map
    for index, own in enumerate(notes["devices"]):
        rig, tally = decode_rig(bytes.fromhex(own.pop("rig"))), Tally(**own.pop("tally"))
        own_samples, samples = np.split(samples, [own.pop("samples")])
        device = Device(index, rig=rig, tally=tally, **own)
        device.imu.extend(own_samples)
        check_range("notes", np.array(device.new + device.again), slam_map.keyframe_count)
        atlas.devices.append(device)
    for (one, other), record in notes["trust"]:
        atlas.merge_validator.records[one, other] = Record(
            **record | {"misleading": {*record["misleading"]}}
        )
    atlas.events += [Event(*each) for each in notes["events"]]
    for key, name in _MAP_SETS.items():
        setattr(slam_map, name, set(notes[key]))
    slam_map.restarts, slam_map.restored_landmarks = notes["restarts"] + 1, slam_map.landmark_count


def _index_ids(slam_map: GlobalMap) -> None:
    """Give each device its tables of ids again."""
    makers = slam_map.owners[slam_map.homes[: slam_map.landmark_count]]
    for device in slam_map.devices:
        rows, made = np.sort(slam_map.own_keyframes(device)), np.flatnonzero(makers == device.index)
        if not slam_map.held[rows].any():
            device.rows = dict(
                zip(slam_map.keyframe_ids[rows].tolist(), rows.tolist(), strict=True)
            )
            ids = slam_map.landmark_ids[made].tolist()
            device.landmarks = dict(zip(ids, made.tolist(), strict=True))
