"""The queueing disciplines of a link, as arguments of tc."""

from netem.link import PACKET_BYTES, LinkSettings
from netem.trace import MAX_RATE_BPS

# tc has no zero rate. At one byte a second, with this much added to every packet's cost, the
# bucket pays for one packet of any size and then for none in 18 hours. The queue keeps the rest.
_CLOSED = f"rate 8bit burst {PACKET_BYTES} overhead 65535"
# Packets under way in netem: ten seconds of delay at 1 Gbit/s. The queue that drops is TBF's.
_NETEM_LIMIT = 1_000_000


def tbf(rate_bps: float, bucket_bytes: int, queue_bytes: int) -> str:
    """A token bucket filter in front of a drop-tail queue."""
    rate = f"rate {max(round(rate_bps), 8)}bit burst {bucket_bytes}" if rate_bps else _CLOSED
    return f"tbf {rate} limit {queue_bytes}"


def open_tbf(queue_bytes: int) -> str:
    """One that holds nothing back."""
    return tbf(MAX_RATE_BPS, 16 << 20, queue_bytes)


def netem(settings: LinkSettings) -> str:
    """Delay, jitter and loss of one direction."""
    delay = f"delay {round(settings.rtt_ms * 500)}us"
    if settings.jitter_ms:
        # With a rate, even one that never binds, netem keeps jittered packets in order.
        jitter = f"{max(round(settings.jitter_ms * 1000), 1)}us distribution normal"
        delay += f" {jitter} rate {MAX_RATE_BPS:.0f}bit"
    return f"netem limit {_NETEM_LIMIT} {delay} loss {100 * settings.loss:.7f}%"
