"""The refined calibration that the edge gives a device: the terms of a `Refinement`.

It takes effect with the correction that follows it, whose poses were estimated with it. Keyframes
always travel as the given calibration measures them, so none depends on what has arrived.
"""

from slam_core.arrays import Array
from slam_core.errors import MessageError
from slam_core.protocol.layout import Layout, pack, unpack
from slam_core.sensors.refinement import TERMS, is_plausible

_CALIBRATION: Layout = {"terms": ("<f8", (TERMS,))}


def encode_calibration(terms: Array) -> bytes:
    return pack(_CALIBRATION, {"terms": terms})


def decode_calibration(payload: bytes) -> Array:
    terms: Array = unpack("refined calibration", _CALIBRATION, payload)["terms"]
    if not is_plausible(terms):
        raise MessageError("refined calibration: it is too far from the given one")
    return terms
