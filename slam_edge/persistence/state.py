"""All of an atlas as arrays, from which a restarted edge goes on with the same devices."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from slam_core.arrays import Array
from slam_core.errors import SlamError
from slam_core.map import DESCRIPTOR_BYTES
from slam_core.protocol.calibration import decode_calibration, encode_calibration
from slam_core.protocol.payloads import KeyframeMessage, decode_rig, encode_rig
from slam_core.sensors.lens import MEASUREMENT_SIZE
from slam_core.sensors.refinement import Refinement
from slam_edge.atlas import Atlas, Event
from slam_edge.mapping.global_map import Device, GlobalMap, MapCounters
from slam_edge.merging import MergeEvidence
from slam_edge.persistence.checking import Shapes, check_range, check_rigid, check_shapes

# The map's arrays, by their keys.
_MAP: Shapes = {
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
_MAP_SETS = ("upright_maps", "metric_maps", "held_maps")
_OF_DEVICE = ("name", "session", "renames", "new", "again", "next_name")
# The stored keys whose attributes have other names.
_ATTRIBUTES = {
    "names": "device_map_ids",
    "held": "frozen",
    "origins": "unfused",
    "homes": "first_observers",
    "upright_maps": "gravity_aligned_maps",
    "held_maps": "frozen_maps",
    "new": "pending",
    "again": "recheck",
    "next_name": "next_map_id",
}
_SAVED = "saved_"  # before the names of `GlobalMap.saved`


def _attribute(key: str) -> str:
    return _ATTRIBUTES.get(key, key)


def state_arrays(atlas: Atlas) -> dict[str, Array]:
    """An atlas as arrays. They are copies, so they can be written while the edge goes on."""
    slam_map = atlas.slam_map
    with atlas.lock:
        observers = slam_map.observers[: slam_map.observation_count]
        counts = np.bincount(observers, minlength=slam_map.keyframe_count)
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
            **{key: getattr(slam_map, _attribute(key)) for key in _MAP_SETS},
        }
        return {
            **{
                key: getattr(slam_map, _attribute(key))[: lengths[str(shape[0])]].copy()
                for key, (_, shape) in _MAP.items()
            },
            **{_SAVED + name: values for name, values in slam_map.saved.items()},
            "observation_counts": counts,
            "fusions": np.array(list(slam_map.fused_into.items()), dtype=np.int64).reshape(-1, 2),
            "ties": np.array(slam_map.loop_edges, dtype=np.int64).reshape(-1, 2),
            "imu": np.vstack([np.zeros((0, 7)), *samples.values()]),
            "notes": np.frombuffer(json.dumps(notes, default=sorted).encode(), dtype=np.uint8),
        }


def _notes_on(device: Device, samples: int) -> dict[str, Any]:
    return {key: getattr(device, _attribute(key)) for key in _OF_DEVICE} | {
        "rig": encode_rig(device.rig).hex(),
        "refines": device.refines,
        "refinement": encode_calibration(device.refinement.terms).hex(),
        "tally": asdict(device.counters),
        "samples": samples,
    }


def atlas_from_state(arrays: Mapping[str, Array], *, seed: int) -> Atlas:
    """The atlas that `state_arrays` stored. Raises SlamError if the arrays are bad."""
    lengths = check_shapes(arrays, {**_MAP, **_OTHERS})
    _check_rows(arrays, lengths)
    atlas = Atlas(seed=seed)
    slam_map = atlas.slam_map
    contents = {_attribute(key): arrays[key] for key in _MAP}
    slam_map.restore(contents, arrays["observation_counts"], lengths["landmarks"])
    slam_map.fused_into = dict(arrays["fusions"].tolist())
    slam_map.loop_edges = [(one, other) for one, other in arrays["ties"].tolist()]
    if arrays["held"].any():
        _check_saved(arrays)
        slam_map.saved = {name.removeprefix(_SAVED): arrays[name] for name in _OF_SAVED_MAP}
    try:
        _take_notes(atlas, json.loads(arrays["notes"].tobytes()), arrays["imu"])
        check_range("owners", arrays["owners"], len(atlas.devices))
        for map_id in slam_map.separate_maps():
            slam_map.origin_keyframe(map_id)
    except (ValueError, TypeError, LookupError, AttributeError) as error:
        raise SlamError(f"its notes do not fit its maps ({error!r})") from error
    _index_ids(slam_map)
    waiting = {row for each in atlas.devices for row in each.pending}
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
    frozen = np.flatnonzero(arrays["held"])
    is_whole = arrays["observation_counts"][frozen].sum() == lengths["observations"]
    if not (is_whole and np.array_equal(frozen, np.arange(lengths["keyframes"]))):
        raise SlamError("the arrays of its saved map do not fit the keyframes that are frozen")


def _take_notes(atlas: Atlas, notes: dict[str, Any], samples: Array) -> None:
    slam_map = atlas.slam_map
    for index, own in enumerate(notes["devices"]):
        rig, counters = decode_rig(bytes.fromhex(own.pop("rig"))), MapCounters(**own.pop("tally"))
        own_samples, samples = np.split(samples, [own.pop("samples")])
        terms = own.pop("refinement", None)
        attributes = {_attribute(key): value for key, value in own.items()}
        device = Device(index, rig=rig, counters=counters, **attributes)
        if terms is not None:
            device.refine(Refinement(rig, decode_calibration(bytes.fromhex(terms))))
        device.imu.extend(own_samples)
        check_range("notes", np.array(device.pending + device.recheck), slam_map.keyframe_count)
        atlas.devices.append(device)
    for (one, other), record in notes["trust"]:
        record["misleading"] = set(record["misleading"])
        atlas.merge_validator.records[one, other] = MergeEvidence(**record)
    atlas.events += [Event(*each) for each in notes["events"]]
    for key in _MAP_SETS:
        setattr(slam_map, _attribute(key), set(notes[key]))
    slam_map.restarts = notes["restarts"] + 1
    slam_map.restored_landmarks = slam_map.landmark_count


def _index_ids(slam_map: GlobalMap) -> None:
    """Rebuild each device's tables of ids."""
    owners = slam_map.owners[slam_map.first_observers[: slam_map.landmark_count]]
    for device in slam_map.devices:
        rows = np.sort(slam_map.own_keyframes(device))
        made = np.flatnonzero(owners == device.index)
        if not slam_map.frozen[rows].any():
            ids = slam_map.keyframe_ids[rows].tolist()
            device.rows = dict(zip(ids, rows.tolist(), strict=True))
            ids = slam_map.landmark_ids[made].tolist()
            device.landmarks = dict(zip(ids, made.tolist(), strict=True))
