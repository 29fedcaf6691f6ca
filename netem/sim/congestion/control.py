"""What a TCP sender tells its congestion control. As in Linux, the unit is a segment."""

import math
import random
from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import Enum, auto

INITIAL_WINDOW = 10  # RFC 6928


class Phase(Enum):
    OPEN = auto()
    RECOVERY = auto()  # from a loss that acknowledgements revealed
    TIMEOUT = auto()  # from a retransmission timeout


@dataclass(slots=True)
class Flow:
    """The sender's state, which its congestion control reads."""

    min_rtt_s: float
    phase: Phase = Phase.OPEN
    sent: int = 0  # the number of the next new segment
    acknowledged: int = 0  # the number of the first that is not cumulatively acknowledged
    transmissions: int = 0
    delivered: int = 0  # acknowledged, cumulatively or selectively
    lost: int = 0
    in_flight: int = 0
    # Of the latest round trip: whether the window held data back, and the most outstanding.
    is_window_limited: bool = False
    most_outstanding: int = 0
    # Until `delivered` passes this, rates show the application and not the path. 0 if they do not.
    application_limited_until: int = 0


@dataclass(slots=True)
class Feedback:
    """What one acknowledgement, or the reordering timer, revealed."""

    prior_in_flight: int
    delivered: int = 0
    lost: int = 0
    has_advanced: bool = False  # the cumulative acknowledgement
    rtt_s: float = math.inf
    # A sample of the delivery rate (draft-cheng-iccrg-delivery-rate-estimation); 0 if it has none.
    segments_per_s: float = 0.0
    prior_delivered: int = 0  # `Flow.delivered` when the sample's segment was sent
    is_application_limited: bool = False


class Control(ABC):
    """Sets how many segments may be in flight, and how fast they leave."""

    def __init__(self, flow: Flow, rng: random.Random) -> None:
        self.window = INITIAL_WINDOW
        self.pacing_bytes_per_s = math.inf
        self.quantum = 1  # segments that leave together when paced
        self._flow, self._rng = flow, rng

    @abstractmethod
    def on_feedback(self, now_s: float, feedback: Feedback) -> None:
        """Adjust the window, in any phase."""

    @abstractmethod
    def on_congestion(self) -> None:
        """A loss was detected, the first of its window. The phase has not yet changed."""

    @abstractmethod
    def on_recovered(self) -> None:
        """All that was outstanding when recovery began has been acknowledged."""

    @abstractmethod
    def on_timeout(self) -> None:
        """The retransmission timer expired."""

    @abstractmethod
    def on_spurious_timeout(self) -> None:
        """The segments were late, and not lost."""

    @abstractmethod
    def on_restart(self, now_s: float, idle_s: float) -> None:
        """A segment is sent with none in flight. The emulated hosts keep their window if idle."""
