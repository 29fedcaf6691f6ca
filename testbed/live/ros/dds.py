"""ROS 2's topics on Cyclone DDS: their names, types and qualities of service.

The messages are those of `rosbags`, which also serialises them, so DDS only carries bytes.
"""

import os
import re
from functools import cache
from typing import Any

from cyclonedds.core import (
    DDSException,
    InstanceState,
    ReadCondition,
    SampleState,
    ViewState,
    WaitSet,
)
from cyclonedds.domain import Domain, DomainParticipant
from cyclonedds.idl import make_idl_struct, types
from cyclonedds.pub import DataWriter
from cyclonedds.qos import Policy, Qos
from cyclonedds.sub import DataReader
from cyclonedds.topic import Topic
from cyclonedds.util import duration
from rosbags.interfaces import Nodetype
from rosbags.typesys import Stores, get_typestore

from testbed.errors import InputError, RunError

TYPES = get_typestore(Stores.ROS2_HUMBLE)  # Those used here are the same in later releases.
_TOPIC_NAME = re.compile(r"(/[A-Za-z_]\w*)+", re.ASCII)
_HIGHEST_DOMAIN = 232
_RELIABLE = Policy.Reliability.Reliable(duration(milliseconds=100))
# A best-effort image is lost if it does not fit the socket's buffer. Linux caps this at rmem_max.
_BUFFERS = '<Internal><SocketReceiveBufferSize max="16MiB"/></Internal>'
# Releases of ROS describe one message in different ways, so the types of RTI's, eProsima's and
# Eclipse's peers are matched by name.
_BY_NAME = (
    "<Compatibility><IgnoreTypeInformation>1.1,1.15,1.16</IgnoreTypeInformation></Compatibility>"
)
_LOCALHOST = (
    '<General><Interfaces><NetworkInterface address="127.0.0.1"/></Interfaces></General>'
    "<Discovery><ParticipantIndex>auto</ParticipantIndex>"
    "<MaxAutoParticipantIndex>32</MaxAutoParticipantIndex>"
    '<Peers><Peer address="127.0.0.1"/></Peers></Discovery>'
)


def message(kind: str, *fields: Any) -> Any:
    """A message of a type such as `std_msgs/Header`."""
    return TYPES.types[_full(kind)](*fields)


def _full(kind: str) -> str:
    return kind.replace("/", "/msg/")


@cache
def _carrier(kind: str) -> Any:
    """The DDS type of a ROS type, whose samples hold the serialised message as `cdr`."""
    package, _, name = kind.split("/")
    fields = {field: _idl_type(*node) for field, node in TYPES.fielddefs[kind][1]}
    carrier: Any = make_idl_struct(name, f"{package}::msg::dds_::{name}_", fields)

    def wrap(cdr: bytes) -> Any:
        sample = object.__new__(carrier)
        sample.cdr = cdr
        return sample

    carrier.deserialize = carrier.deserialize_key = wrap
    carrier.serialize = lambda self, **_: self.cdr
    return carrier


def _idl_type(node: Nodetype, details: Any) -> Any:
    if node == Nodetype.BASE:
        return {"string": str, "bool": bool}.get(details[0]) or getattr(types, details[0])
    if node == Nodetype.NAME:
        return _carrier(details)
    element, length = _idl_type(*details[0]), details[1]
    idl: Any = types  # Its subscripts are values, which a type checker takes for types.
    return idl.array[element, length] if node == Nodetype.ARRAY else idl.sequence[element]


class Subscription:
    """The messages of one topic."""

    def __init__(self, topic: str, kind: str, reader: DataReader, depth: int) -> None:
        self.topic = topic
        self._kind, self._reader, self._depth = _full(kind), reader, depth

    def take(self) -> list[Any]:
        """Those that have come since the last call, oldest first. A malformed one is left out."""
        messages = []
        for sample in self._reader.take(self._depth):
            if sample.sample_info.valid_data:
                try:
                    messages.append(TYPES.deserialize_cdr(sample.cdr, self._kind))
                except Exception:  # Its generated decoders raise anything.
                    continue
        return messages


class Publisher:
    """Publishes reliably on one topic."""

    def __init__(self, kind: str, writer: DataWriter) -> None:
        self._kind, self._writer = kind, writer

    @property
    def has_subscribers(self) -> bool:
        return bool(self._writer.get_matched_subscriptions())

    def publish(self, *fields: Any) -> None:
        """Send a message with these fields. A subscriber that is far behind misses it."""
        data = TYPES.serialize_cdr(message(self._kind, *fields), _full(self._kind))
        try:
            self._writer.write(self._writer.data_type.deserialize(bytes(data)))
        except DDSException as error:
            if error.code != DDSException.DDS_RETCODE_TIMEOUT:
                raise RunError(f"cannot publish: {error}") from error


class Participant:
    """Joins the domain that ROS's environment variables name."""

    def __init__(self) -> None:
        given = os.environ.get("ROS_DOMAIN_ID") or "0"
        if not given.isdecimal() or int(given) > _HIGHEST_DOMAIN:
            raise InputError(f"ROS_DOMAIN_ID is {given!r}, but should be 0 to {_HIGHEST_DOMAIN}")
        is_local = os.environ.get("ROS_LOCALHOST_ONLY") == "1"
        is_local |= os.environ.get("ROS_AUTOMATIC_DISCOVERY_RANGE") in ("LOCALHOST", "OFF")
        ours = _BUFFERS + _BY_NAME + _LOCALHOST * is_local
        config = ",".join(filter(None, [ours, os.environ.get("CYCLONEDDS_URI")]))
        try:
            self._domain = Domain(int(given), config)
            self._participant = DomainParticipant(int(given))
        except (DDSException, UnicodeError) as error:
            raise RunError(f"cannot join the ROS domain {given}: {error}") from error
        self._waiting = WaitSet(self._participant)

    def subscribe(
        self, topic: str, kind: str, depth: int, *, wakes: bool = False, latched: bool = False
    ) -> Subscription:
        """Best effort, which takes any publisher; or `latched`: reliable, with earlier messages."""
        policies = [Policy.Reliability.BestEffort]
        if latched:
            policies = [_RELIABLE, Policy.Durability.TransientLocal]
        reader = DataReader(self._participant, *self._endpoint(topic, kind, depth, policies))
        if wakes:
            states = SampleState.Any | ViewState.Any | InstanceState.Any
            self._waiting.attach(ReadCondition(reader, states))
        return Subscription(topic, kind, reader, depth)

    def publisher(self, topic: str, kind: str, depth: int) -> Publisher:
        """Reliable and volatile, which is ROS's default and serves best-effort subscribers too."""
        policies = [_RELIABLE, Policy.DataRepresentation(use_cdrv0_representation=True)]
        endpoint = self._endpoint(topic, kind, depth, policies)
        return Publisher(kind, DataWriter(self._participant, *endpoint))

    def wait(self, timeout_s: float) -> None:
        """Until a subscription that `wakes` has a message."""
        self._waiting.wait(duration(seconds=timeout_s))

    def _endpoint(self, topic: str, kind: str, depth: int, policies: list[Any]) -> tuple[Any, Qos]:
        if not _TOPIC_NAME.fullmatch(topic):
            raise InputError(f"{topic!r} is not the name of a ROS topic, such as /camera/image_raw")
        type_hash = Policy.Userdata(f"typehash={TYPES.hash_rihs01(_full(kind))};".encode())
        qos = Qos(*policies, Policy.History.KeepLast(depth), type_hash)
        return Topic(self._participant, f"rt{topic}", _carrier(_full(kind))), qos
