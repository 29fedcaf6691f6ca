"""An atlas on disk: the saved map of `--map`, and `state.npz`, from which an edge resumes."""

import json
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from slam_core.errors import SlamError
from slam_core.sensors.rig import SENSORS
from testbed.errors import InputError
from testbed.results.array_file import read_arrays, write_arrays
from testbed.results.map_file import CLOUD, MAP, load_map
from testbed.results.schema import load_summary
from testbed.runners.recording.write_ahead import WRITE_AHEAD_LOG

if TYPE_CHECKING:
    from slam_core.arrays import Array
    from slam_edge.atlas import Atlas

STATE = "state.npz"
_STATE_FORMAT = 1
_A_STATE = "the state of an edge"


def checked_map(path: Path) -> "dict[str, Array]":
    """The arrays of a saved map. Refuses other files and empty maps, and loads no kernel."""
    if path.is_dir() or path.name == CLOUD:
        folder = path if path.is_dir() else path.parent
        maps = [*folder.glob(MAP), *sorted(folder.glob(f"*/{MAP}"))]
        raise InputError(f"{path}: is not a {MAP}" + (f". Did you mean {maps[0]}?" if maps else ""))
    arrays = load_map(path)
    if "observation_landmarks" in arrays and not arrays["observation_landmarks"].size:
        raise InputError(f"{path}: it holds no landmarks, so no device could be found in it")
    return arrays


def atlas_of_map(path: Path, seed: int) -> "Atlas":
    """An atlas that holds the map, and never moves it."""
    from slam_edge.persistence.saved_map import atlas_from_map

    arrays = checked_map(path)
    in_metres = "maps_in_metres" not in arrays and _was_made_with_depths(path)
    try:
        return atlas_from_map(arrays, seed=seed, in_metres=in_metres)
    except SlamError as error:
        raise InputError(f"{path}: {error}") from error


def _was_made_with_depths(path: Path) -> bool:
    """Whether a stereo or RGB-D run made a map. Early maps do not record it; their summary does."""
    folder = path.resolve().parent
    with suppress(InputError):
        for number, device in enumerate(load_summary(folder.parent).devices, 1):
            if folder.name == f"device-{number}" and (sensor := SENSORS.get(device.sensor or "")):
                return sensor.right or sensor.depth
    return False


def unfit_for(path: str, name: str) -> str:
    """The warning for a device that an atlas does not accept."""
    return (
        f"{name} knows the scale or the up direction, and {path} does not. A saved map never "
        "moves, so the device will NOT join it; use a map of a sensor that knows as much. An early "
        "map of stereo or rgbd needs its run's summary.json, one folder up."
    )


def save_state(folder: Path, atlas: "Atlas", notes: dict[str, Any]) -> None:
    """Write all that an edge needs to carry on, with the store's own `notes`."""
    from slam_edge.persistence.state import state_arrays

    own = {"state_format": _STATE_FORMAT, "state_notes": json.dumps(notes)}
    write_arrays(folder / STATE, state_arrays(atlas) | own)


def remove_states(run_folder: Path) -> None:
    """Once a run's maps are saved, no edge follows that would need these."""
    for name in (STATE, WRITE_AHEAD_LOG):
        for path in (run_folder / name, *run_folder.glob(f"device-*/{name}")):
            path.unlink(missing_ok=True)


def notes_of_state(folder: Path) -> dict[str, Any]:
    """The `notes` alone, which is quick. Those that an earlier release lacked get defaults."""
    path = folder / STATE
    arrays = read_arrays(path, _A_STATE, only=("state_format", "state_notes"))
    if str(arrays.get("state_format")) != str(_STATE_FORMAT):
        raise InputError(f"{path}: not {_A_STATE} of this version")
    defaults: dict[str, Any] = {
        "origin": None,
        "merges": [],
        "finished": {},
        "keys": {},
        "session": 0,
    }
    try:
        notes = defaults | json.loads(str(arrays.get("state_notes")))
        for name, default in defaults.items():
            if default is not None and type(notes[name]) is not type(default):
                raise TypeError(f"its note {name!r} is of the wrong type")
        return dict(notes)
    except (ValueError, TypeError) as error:
        raise InputError(f"{path}: not {_A_STATE} ({error})") from error


def atlas_of_state(folder: Path, seed: int) -> "Atlas":
    """The atlas as it was at the last save."""
    from slam_edge.persistence.state import atlas_from_state

    try:
        return atlas_from_state(read_arrays(folder / STATE, _A_STATE), seed=seed)
    except SlamError as error:
        raise InputError(f"{folder / STATE}: {error}") from error
