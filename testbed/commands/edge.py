"""`adaptslam edge`."""

import math
from pathlib import Path
from typing import Annotated

import typer

from testbed.commands import options
from testbed.commands.options import option
from testbed.errors import InputError

DEFAULT_ADDRESS = "127.0.0.1:5757"
DEFAULT_IDLE_TIMEOUT_S = 60.0
_LEAST_IDLE_TIMEOUT_S = 2.0  # a device with nothing to send is heard once a second


def command(
    listen: Annotated[
        str, option("HOST:PORT", f"Where to listen. Default: {DEFAULT_ADDRESS}.")
    ] = DEFAULT_ADDRESS,
    keys: options.Keys = None,
    insecure: Annotated[
        bool, typer.Option("--insecure", help="Listen beyond loopback without keys.")
    ] = False,
    make_keys: Annotated[
        Path | None, option("DIR", "Write new CURVE keys into this folder, and stop.")
    ] = None,
    add_key: Annotated[
        str | None, option("NAME", "Add a key for one device to the folder of --keys, and stop.")
    ] = None,
    revoke_key: Annotated[
        str | None, option("NAME", "Revoke a key of --keys, which ends its sessions, and stop.")
    ] = None,
    list_keys: Annotated[
        bool, typer.Option("--list-keys", help="List the devices' keys of --keys, and stop.")
    ] = False,
    show_status: Annotated[
        bool, typer.Option("--status", help="Show whom the edge in --out is serving, and stop.")
    ] = False,
    idle_timeout: Annotated[
        float, option("S", "Save and release a device that is silent for this long. Default: 60.")
    ] = DEFAULT_IDLE_TIMEOUT_S,
    sensor: Annotated[
        str | None, option("NAME", "Get ready for this sensor alone. Default: all.")
    ] = None,
    offload: Annotated[
        str, option("WHAT", "Get ready for keyframes alone. Default: frames, and keyframes too.")
    ] = "frames",
    shared_map: options.SharedMap = None,
    map: options.Map = None,
    edge_interval: options.EdgeInterval = None,
    seed: options.Seed = None,
    out: Annotated[
        Path, option("DIR", "Where each device's map goes. Default: results/edge.")
    ] = Path("results/edge"),
    as_json: options.Json = False,
    supervised: Annotated[bool, typer.Option("--supervised", hidden=True)] = False,
) -> None:
    """Serve devices until Ctrl-C: keep, optimise and save a map for each, or one for all."""
    actions: dict[str, object] = {
        "--make-keys": make_keys,
        "--add-key": add_key,
        "--revoke-key": revoke_key,
    }
    actions |= {"--list-keys": list_keys or None, "--status": show_status or None}
    chosen = [name for name, value in actions.items() if value is not None]
    if len(chosen) > 1:
        raise InputError(f"{' and '.join(chosen)} cannot be given together")
    if show_status:
        _show_status(out, as_json)
        return
    if chosen:
        if (folder := make_keys or keys) is None:
            raise InputError(f"{chosen[0]} needs the edge's folder of keys: give --keys DIR")
        _manage_keys(folder, chosen[0], add_key or revoke_key or "", as_json)
        return
    if not idle_timeout >= _LEAST_IDLE_TIMEOUT_S:
        raise InputError(f"--idle-timeout must be at least {_LEAST_IDLE_TIMEOUT_S:g} s")
    from slam_core.sensors.rig import SENSORS
    from testbed.results.folder import check_folder_is_writable
    from testbed.runners.real_time import sockets
    from testbed.settings.file import load_settings
    from testbed.settings.model import make_settings
    from testbed.system.progress import say

    given = {"sensor": sensor, "offload": offload, "edge_interval": edge_interval, "seed": seed}
    given |= {"shared_map": shared_map, "map": map}
    settings = load_settings(None, given)
    if not sockets.is_loopback(listen) and keys is None and not insecure:
        raise InputError(
            f"{listen} can be reached from other machines. Give --keys DIR (make them with "
            "--make-keys DIR), or --insecure to serve anyone, unencrypted"
        )
    check_folder_is_writable(out)
    if settings.map is not None:
        from testbed.runners.recording.saved import checked_map

        checked_map(Path(settings.map))
    from testbed.runners.real_time.edge_process import run_edge

    if supervised:
        settings = load_settings(out / "config.toml", {})
        expected = settings.each_device
    else:
        sensors = [settings.sensor] if sensor else SENSORS
        most = {"offload": offload, "codec": "h264"}
        expected = [make_settings({"sensor": each, **most}) for each in sensors]
    idle_s = math.inf if supervised else idle_timeout  # A run's outages may be of any length.
    result = run_edge(
        listen, keys, out, settings, expected=expected, supervised=supervised, idle_timeout_s=idle_s
    )
    say(f"Stopped. Refused messages: {result['refused_messages'] or 'none'}")
    status = "failed" if result["failures"] or result["error"] else "complete"
    options.finish(result | {"status": status}, as_json)


def _show_status(out: Path, as_json: bool) -> None:
    from testbed.results.folder import to_json
    from testbed.runners.real_time.edge_status import read_status, status_text

    status = read_status(out)
    print(to_json(status) if as_json else status_text(status))


def _manage_keys(folder: Path, action: str, name: str, as_json: bool) -> None:
    from testbed.results.folder import to_json
    from testbed.runners.real_time import keys
    from testbed.system.progress import say

    if action == "--make-keys":
        keys.make_keys(folder)
        say(f"Keys are in {folder}. A device needs copies of edge.key and device.key_secret.")
    elif action == "--add-key":
        own = keys.add_key(folder, name)
        say(f"Added the key {name}. Copy {own} to its device, and name it there with --keys.")
    elif action == "--revoke-key":
        say(f"Revoked: {', '.join(keys.revoke_key(folder, name))}")
    elif as_json:
        print(to_json({"keys": [each._asdict() for each in keys.list_keys(folder)]}))
    else:
        listed = keys.list_keys(folder)
        width = max((len(each.name) for each in listed), default=0)
        for each in listed:
            print(f"{each.name:{width}}  {'revoked' if each.revoked else 'valid':7}  {each.public}")
