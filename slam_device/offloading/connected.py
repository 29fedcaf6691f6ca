"""A device's side of the conversation with the edge."""

from abc import abstractmethod

from slam_core.errors import MessageError
from slam_core.protocol import wire
from slam_core.work import count
from slam_device.device import Device
from slam_device.uplink.records import Route
from slam_device.uplink.sender import Sender

# After its last upload a device waits for the edge's final correction: this long at most,
FINAL_WAIT_S = 120.0
# and no longer than this without any answer.
SILENCE_S = 15.0


class ConnectedDevice(Device):
    """Passes acknowledgements to its uplink, and takes each correction once and in order."""

    uplink: Sender
    _heard_s = 0.0
    _edge_has_ended = False  # its final correction came, even if that was malformed

    def receive(self, data: bytes, now_s: float, unread_since_s: float | None = None) -> None:
        count("received_message")
        self.uplink.count_received(len(data))
        returned_s = now_s if unread_since_s is None else unread_since_s
        try:
            match wire.decode(data, wire.MAX_DOWNLINK_MESSAGE_BYTES):
                case wire.Acknowledgement() as acknowledgement:
                    self.uplink.acknowledge(acknowledgement, now_s)
                case wire.LateAcknowledgement() as late:
                    plain = wire.Acknowledgement(*late[:-1])
                    self.uplink.acknowledge(plain, now_s, late.unread_since_s)
                case wire.Correction() | wire.Notice() as numbered:
                    self._take_in_order(numbered, Route(returned_s=returned_s), now_s)
                case wire.TimedCorrection() as timed:
                    route = Route(None, None, None, None, *timed[5:], returned_s)
                    self._take_in_order(wire.Correction(*timed[:5]), route, now_s)
                case wire.Refusal(reason):
                    self.refusal = reason
                case _:
                    raise MessageError("only a device sends chunks")
            self._heard_s = now_s
        except MessageError as error:
            self.refused_messages[wire.cause_of(error)] += 1

    def send(self, now_s: float) -> list[bytes]:
        return self.uplink.send(now_s)

    def end_sequence(self, now_s: float) -> None:
        if self.uplink.sequence_ended_s is None:
            self.uplink.sequence_ended_s = now_s

    def is_finished(self, now_s: float) -> bool:
        closed_s = self.uplink.closed_s
        return closed_s is not None and (
            self._edge_has_ended
            or self.refusal is not None
            or now_s >= min(closed_s + FINAL_WAIT_S, max(closed_s, self._heard_s) + SILENCE_S)
        )

    def _take_in_order(
        self, message: wire.Correction | wire.Notice, route: Route, now_s: float
    ) -> None:
        uplink = self.uplink
        if message.epoch != uplink.epoch or message.number != uplink.corrections:
            return  # a repeat, or after a gap that the next acknowledgement brings to light
        uplink.corrections += 1
        if isinstance(message, wire.Notice):
            self._take_notice(message.topic, message.payload, now_s)
            return
        self._edge_has_ended = message.final
        self.has_final_correction = False
        self._apply(message, route, now_s)
        self.has_final_correction = message.final

    def _take_notice(self, topic: int, payload: bytes, now_s: float) -> None:
        """Use a notice of a topic that the hello declared. Raises MessageError if it is bad."""
        raise MessageError(f"this device takes no notice of topic {topic}")

    @abstractmethod
    def _apply(self, correction: wire.Correction, route: Route, now_s: float) -> None:
        """Use a correction. Raises MessageError if it is bad."""
