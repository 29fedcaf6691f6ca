"""The queueing disciplines of a link, as arguments that old and new versions of tc accept."""

from netem.link import PACKET_BYTES, LinkSettings, bucket_bytes
from netem.trace import MAX_RATE_BPS, Trace

# tc counts whole bytes a second, and the time in which they fill the bucket in 32 bits of 64 ns.
# iproute2 7.1 refuses more than those 275 s, and a bucket must hold a packet.
MIN_RATE_BPS = 48
# So there is no zero rate. With this much added to every packet's cost, the bucket pays for one
# packet of any size and then for none in nearly three hours. The queue keeps the rest.
_CLOSED = f"rate {MIN_RATE_BPS}bit burst {PACKET_BYTES} overhead 65535"
# Packets under way in netem: ten seconds of delay at 1 Gbit/s. The queue that drops is TBF's.
_NETEM_LIMIT = 1_000_000
# The kernel lowers more than 31 bits of nanoseconds to this, and does not say so.
MAX_NETEM_JITTER_MS = 2147


def tbf(rate_bps: float, bucket_bytes: int, queue_bytes: int) -> str:
    """A token bucket filter in front of a drop-tail queue. Its rate is 0, or from MIN_RATE_BPS."""
    rate = f"rate {8 * round(rate_bps / 8)}bit burst {bucket_bytes}" if rate_bps else _CLOSED
    return f"tbf {rate} limit {queue_bytes}"


def open_tbf(queue_bytes: int) -> str:
    """One that holds nothing back."""
    return tbf(MAX_RATE_BPS, 16 << 20, queue_bytes)


def netem(settings: LinkSettings) -> str:
    """Delay, jitter and loss of one direction."""
    delay_us = round(settings.rtt_ms * 500)
    delay = f"delay {delay_us}us"
    if settings.jitter_ms:
        # tc refuses a distribution if the delay or the jitter is zero.
        delay = f"delay {max(delay_us, 1)}us {max(round(settings.jitter_ms * 1000), 1)}us"
        # With a rate, even one that never binds, netem keeps jittered packets in order.
        delay += f" distribution normal rate {MAX_RATE_BPS:.0f}bit"
    return f"netem limit {_NETEM_LIMIT} {delay} loss {abs(100 * settings.loss):.7f}%"


def extreme_tbfs(queue_bytes: int) -> list[str]:
    """The ends of what a replay can ask for: open, closed, the slowest and the fastest."""
    rates_bps = (0, MIN_RATE_BPS, MAX_RATE_BPS)
    return [open_tbf(queue_bytes), *(tbf(r, bucket_bytes(r), queue_bytes) for r in rates_bps)]


def fullest_netem() -> str:
    """One that uses every argument, and so also needs tc's table of the normal distribution."""
    return netem(LinkSettings(Trace.constant(1e6), rtt_ms=2, jitter_ms=1, loss=0.01))
