"""`adaptslam ros`."""

import importlib.util
from typing import Annotated, Any

import typer

from testbed.commands import options
from testbed.commands.device import Edge, Name, finish_live
from testbed.commands.edge import DEFAULT_ADDRESS
from testbed.commands.options import option
from testbed.errors import InputError


@options.with_device_options
def command(
    namespace: Annotated[
        str, option("NAME", "Of the topics pose and path. Default: /adaptslam.")
    ] = "/adaptslam",
    map_frame: Annotated[str, option("FRAME", "Default: map.")] = "map",
    odom_frame: Annotated[str, option("FRAME", "Default: odom.")] = "odom",
    base_frame: Annotated[
        str, option("FRAME", "Whose pose is published. Default: base_link.")
    ] = "base_link",
    no_tf: Annotated[bool, typer.Option("--no-tf", help="Publish no transforms.")] = False,
    edge: Edge = DEFAULT_ADDRESS,
    keys: options.Keys = None,
    name: Name = "device-1",
    config: options.Config = None,
    as_json: options.Json = False,
    **shared: Any,
) -> None:
    """Be a ROS 2 node: track the images of a topic, and publish poses and transforms."""
    from testbed.settings.file import load_settings

    settings = load_settings(config, shared)
    frames = map_frame, odom_frame, base_frame
    if len(set(frames)) < 3 or not all(each and not each.startswith("/") for each in frames):
        raise InputError("the map, odom and base frames need three names, without a leading /")
    if importlib.util.find_spec("cyclonedds") is None:
        raise InputError("the ROS 2 node needs Cyclone DDS: pip install 'adaptslam[ros]'")
    from testbed.live.ros.node import Names, run_node

    finish_live(run_node(settings, Names(namespace, *frames, not no_tf), name, edge, keys), as_json)
