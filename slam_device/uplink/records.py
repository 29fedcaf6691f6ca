"""What a device records about each keyframe, frame and window. Times are on the run's clock."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from slam_device.slam import Tracked


class Route(NamedTuple):
    """The moments on the way to a pose from the edge, or to a keyframe's first correction.

    Those that are unknown or do not apply are None. The edge's are on its own clock.
    """

    chosen_s: float | None = None  # by the uplink
    encoded_s: float | None = None
    edge_reached_s: float | None = None  # the earliest that its last byte may have
    edge_arrived_s: float | None = None  # when the edge read that
    edge_allowed_s: float | None = None
    edge_started_s: float | None = None
    edge_sent_s: float | None = None
    returned_s: float | None = None  # the earliest that the answer may have reached the device

    def after_upload(self, record: "KeyframeRecord | FrameUpload") -> "Route":
        """This answer's route, with the moments of the upload that led to it."""
        on_edge = record.unread_edge_clock_s, record.arrived_edge_clock_s
        return Route(record.sent_s, record.encoded_s, *on_edge, *self[4:])


@dataclass(slots=True)
class KeyframeRecord:
    """A keyframe's way from the device's map to the edge and back."""

    time_s: float  # on the dataset's clock
    inserted_s: float
    bytes: int  # with padding; an upper bound until it is sent
    payload_bytes: int | None = None
    local_mapping_s: float | None = None
    local_keyframes: int | None = None
    fixed_keyframes: int | None = None
    mapped_s: float | None = None  # when local mapping was done with it
    sent_s: float | None = None
    encoded_s: float | None = None
    unread_edge_clock_s: float | None = None
    arrived_edge_clock_s: float | None = None
    corrected_s: float | None = None
    edge_work_s: float | None = None
    route: Route | None = None
    plain_bytes: int = 0  # an upper bound of its size in that encoding
    is_spared: bool = False


@dataclass(slots=True)
class FrameUpload:
    """A frame's way to the edge's tracker, and that of its pose back."""

    time_s: float  # on the dataset's clock
    bytes: int | None = None
    sent_s: float | None = None
    encoded_s: float | None = None
    unread_edge_clock_s: float | None = None
    arrived_edge_clock_s: float | None = None
    answered_s: float | None = None
    route: Route | None = None
    edge_work_s: float = 0.0
    tracked: "Tracked | None" = None
    is_settled: bool = False  # it was answered, or never will be


@dataclass(slots=True)
class WindowRecord:
    """One upload window. Bits are as the link counts them."""

    time_s: float
    estimate_bps: float | None = None
    compared_bps: dict[str, float] = field(default_factory=dict)
    budget_bits: int = 0
    sent_bits: int = 0
    probe_bits: int = 0
    unacknowledged_bits: int = 0
    offered_bits: int = 0
    sent_keyframes: int = 0
    backlog_keyframes: int = 0
    limited: bool = False
    received_bits: int = 0  # from the edge
    compact_keyframes: int = 0
    maps_itself: bool = False
