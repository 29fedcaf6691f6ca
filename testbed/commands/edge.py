"""`adaptslam edge`."""

from pathlib import Path
from typing import Annotated

import typer

from testbed.commands import options
from testbed.commands.options import option
from testbed.errors import InputError

DEFAULT_ADDRESS = "127.0.0.1:5757"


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
    from slam_core.sensors.rig import SENSORS
    from testbed.results.folder import check_folder_is_writable
    from testbed.runners.real_time import sockets
    from testbed.settings.file import load_settings
    from testbed.settings.model import make_settings
    from testbed.system.progress import say

    if make_keys is not None:
        sockets.make_keys(make_keys)
        say(f"Keys are in {make_keys}. A device needs copies of edge.key and device.key_secret.")
        return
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
        from testbed.runners.keeping.saved import checked_map

        checked_map(Path(settings.map))
    from testbed.runners.real_time.edge_process import run_edge

    if supervised:
        settings = load_settings(out / "config.toml", {})
        expected = settings.each_device
    else:
        sensors = [settings.sensor] if sensor else SENSORS
        most = {"offload": offload, "codec": "h264"}
        expected = [make_settings({"sensor": each, **most}) for each in sensors]
    result = run_edge(listen, keys, out, settings, expected=expected, supervised=supervised)
    say(f"Stopped. Refused messages: {result['refused_messages'] or 'none'}")
    status = "failed" if result["failures"] or result["error"] else "complete"
    options.finish(result | {"status": status}, as_json)
