"""Arrays of numbers as a string of bits. The reader must ask for what the writer gave, in order.

Small numbers take an exponential Golomb code of order k: with w = v + 2^k, as many zeros as w has
bits beyond k + 1, a one, and w without its leading bit. Each array gets its best k, and all its
runs of zeros come first, so that neither side loops over the numbers.
"""

import numpy as np

from slam_core.arrays import Array
from slam_core.errors import MessageError
from slam_core.protocol.layout import MAX_MAGNITUDE

LIMIT = 2**48  # of the magnitude of a number
_ORDER_BITS = 6
_MOST_BITS = 50  # of a code's second part


def _leading_bit(values: Array) -> Array:
    return np.frexp(values)[1].astype(np.int64) - 1


def _places(widths: Array) -> Array:
    """For each bit of numbers of these widths, its power of two."""
    return (widths.cumsum() - 1).repeat(widths) - np.arange(widths.sum())


class BitWriter:
    def __init__(self) -> None:
        self._values: list[Array] = []
        self._widths: list[Array] = []

    def flags(self, flags: Array) -> None:
        self.fixed(flags, 1)

    def fixed(self, values: Array, widths: Array | int) -> None:
        """Write the lowest `widths` bits of each value."""
        self._values.append(np.asarray(values, dtype=np.int64).ravel())
        self._widths.append(np.full(len(self._values[-1]), widths))

    def counts(self, values: Array | list[int]) -> None:
        """Write non-negative integers in an exponential Golomb code."""
        numbers = np.asarray(values, dtype=np.int64).ravel()
        if not len(numbers):
            return
        orders = np.arange(int(numbers.max() + 1).bit_length())
        lengths = 2 * _leading_bit(numbers + (1 << orders)[:, None]) - orders[:, None]
        order = int(lengths.sum(axis=1).argmin())
        widths = _leading_bit(numbers + (1 << order))
        self.fixed(np.array(order), _ORDER_BITS)
        self.fixed(np.ones_like(widths), widths - order + 1)
        self.fixed(numbers + (1 << order), widths)

    def signed(self, values: Array | list[int]) -> None:
        numbers = np.asarray(values, dtype=np.int64)
        self.counts(np.where(numbers < 0, -2 * numbers - 1, 2 * numbers))

    def rising(self, values: Array) -> None:
        """Write strictly rising non-negative integers as their differences."""
        self.counts(values[:1])
        self.counts(np.diff(values) - 1)

    def raw(self, values: Array | float, kind: str) -> None:
        self.fixed(np.frombuffer(np.asarray(values).astype(kind).tobytes(), "u1"), 8)

    def payload(self) -> bytes:
        values, widths = np.concatenate(self._values), np.concatenate(self._widths)
        return np.packbits((values.repeat(widths) >> _places(widths) & 1).astype(bool)).tobytes()


class BitReader:
    """Reads what a `BitWriter` wrote. It allocates at most a multiple of the payload's size."""

    def __init__(self, what: str, payload: bytes, most_bytes: int) -> None:
        self._what = what
        self._at = 0
        self.require(len(payload) <= most_bytes, f"it is over {most_bytes} bytes long")
        self._bits = np.unpackbits(np.frombuffer(payload, np.uint8))
        self._ones = np.flatnonzero(self._bits)

    def require(self, holds: object, fault: str) -> None:
        if not holds:
            raise MessageError(f"{self._what}: {fault}")

    def _take(self, count: int) -> Array:
        self.require(count <= len(self._bits) - self._at, "it ends too soon")
        self._at += count
        return self._bits[self._at - count : self._at]

    def flags(self, count: int) -> Array:
        return self._take(count).astype(bool)

    def fixed(self, count: int, width: int) -> Array:
        return self._take(count * width).reshape(count, width) @ (1 << np.arange(width)[::-1])

    def counts(self, count: int) -> Array:
        if not count:
            return np.zeros(0, dtype=np.int64)
        order = int(self.fixed(1, _ORDER_BITS)[0])
        first = self._ones.searchsorted(self._at)
        ends = self._ones[first : first + count]
        self.require(len(ends) == count, "it ends too soon")
        widths = ends - np.concatenate([[self._at], ends[:-1] + 1]) + order
        self._at = int(ends[-1]) + 1
        self.require(widths.max() <= _MOST_BITS, "a number is too large")
        terms = self._take(int(widths.sum())).astype(np.int64) << _places(widths)
        sums, stops = np.concatenate([[0], terms.cumsum()]), widths.cumsum()
        rests = sums[stops] - sums[stops - widths]  # right even if the sums overflow
        return rests + (1 << widths) - (1 << order)

    def signed(self, count: int) -> Array:
        numbers = self.counts(count)
        return np.where(numbers & 1, -(numbers + 1) // 2, numbers // 2)

    def rising(self, count: int, limit: int) -> Array:
        steps = np.concatenate([self.counts(min(count, 1)), self.counts(max(count - 1, 0)) + 1])
        self.require(steps.sum(dtype=float) < limit, "an id is too large")
        return np.cumsum(steps)

    def raw(self, count: int, kind: str) -> Array:
        values = np.packbits(self._take(8 * count * np.dtype(kind).itemsize)).view(kind)
        if values.dtype.kind != "f":
            return values
        self.require(np.isfinite(values).all(), "a number is not finite")
        self.require((abs(values.astype(float)) <= MAX_MAGNITUDE).all(), "a number is too large")
        return values.astype(float)

    def finish(self) -> None:
        rest = self._bits[self._at :]
        self.require(len(rest) < 8 and not rest.any(), "something follows its end")
