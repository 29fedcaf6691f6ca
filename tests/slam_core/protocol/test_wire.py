import contextlib

import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from slam_core.errors import MessageError
from slam_core.protocol import wire

LIMIT = wire.MAX_UPLINK_MESSAGE_BYTES

counts = st.integers(0, 2**63 - 1)
times = st.floats(allow_nan=False, allow_infinity=False)
blobs, flags = st.binary(max_size=300), st.booleans()
messages = st.one_of(
    st.builds(wire.Chunk, *[counts] * 4, blobs, blobs, flags, flags, counts, counts),
    st.integers(0, 5).flatmap(
        lambda size: st.builds(
            wire.Acknowledgement,
            counts,
            counts,
            st.lists(counts, min_size=size, max_size=size),
            st.lists(times, min_size=size, max_size=size),
            times,
            counts,
            counts,
        )
    ),
    st.builds(wire.Correction, counts, counts, blobs, flags, times),
    st.builds(wire.Refusal, st.text()),
    st.builds(wire.Notice, counts, counts, counts, blobs),
)
anything = st.recursive(
    st.none() | flags | st.integers(-(2**63), 2**64 - 1) | st.floats() | blobs | st.text(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=2),
    max_leaves=5,
)


@given(messages)
def test_a_message_survives_the_wire(message):
    decoded = wire.decode(wire.encode(message), LIMIT)
    assert decoded == message and type(decoded) is type(message)


@given(messages, st.data())
def test_a_truncated_or_extended_message_is_refused(message, data):
    encoded = wire.encode(message)
    for changed in (encoded[: data.draw(st.integers(0, len(encoded) - 1))], encoded + b"\0"):
        with pytest.raises(MessageError):
            wire.decode(changed, LIMIT)


@given(messages, st.data())
def test_damaged_bytes_give_a_valid_message_or_a_message_error(message, data):
    damaged = bytearray(wire.encode(message))
    for _ in range(data.draw(st.integers(1, 4))):
        damaged[data.draw(st.integers(0, len(damaged) - 1))] = data.draw(st.integers(0, 255))
    with contextlib.suppress(MessageError):
        decoded = wire.decode(bytes(damaged), LIMIT)
        assert wire.decode(wire.encode(decoded), LIMIT) == decoded


@given(messages, anything, st.data())
def test_a_field_of_another_type_is_refused(message, value, data):
    items = msgpack.unpackb(wire.encode(message))
    index = data.draw(st.integers(0, len(items) - 1))
    if type(value) is type(items[index]):
        value = None
    items[index] = value
    with pytest.raises(MessageError):
        wire.decode(msgpack.packb(items), LIMIT)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "malformed"),
        (b"\x91" * 5000, "malformed"),
        (b"\xdd\xff\xff\xff\xff", "malformed"),
        (b"\xc6\xff\xff\xff\xff", "malformed"),
        (b"\x93\x01\x03\xa1\xff", "malformed"),
        (msgpack.packb([1, 5]), "malformed"),
        (msgpack.packb([1, 2, 1, -1, b"", False, 0.0]), "malformed"),
        (msgpack.packb([1, 2, 1, 1, b"", False, float("nan")]), "malformed"),
        (msgpack.packb([1, 1, 1, 0, [1, 2], [0.0], 0.0, 0, 0]), "malformed"),
        (msgpack.packb([2, "anything"]), "wrong_version"),
        (bytes(LIMIT + 1), "oversized"),
    ],
    ids=lambda value: repr(value[:14]),
)
def test_each_refusal_has_its_cause(data, cause):
    with pytest.raises(MessageError) as caught:
        wire.decode(data, LIMIT)
    assert wire.cause_of(caught.value) == cause


def test_version_1_keeps_its_bytes():
    chunk = wire.Chunk(5, 6, 7, 8, b"ab", b"\0", True, False, 1, 2)
    assert wire.encode(chunk).hex() == "9c010005060708c4026162c40100c3c20102"
    assert (
        wire.encode_record(wire.RecordKind.KEYFRAME, b"k", 12).hex() == "0301000000020000006b0000"
    )


@given(
    st.lists(st.tuples(st.sampled_from(wire.RecordKind), blobs, st.integers(0, 500)), max_size=6),
    st.integers(1, 700),
)
def test_records_come_out_whole_however_the_stream_is_cut(records, size):
    encoded = [wire.encode_record(*record) for record in records]
    for (_, payload, padded), each in zip(records, encoded, strict=True):
        assert len(each) == max(padded, len(payload) + wire.RECORD_HEADER_BYTES)
    stream, reader = b"".join(encoded), wire.RecordReader()
    read = [
        each for at in range(0, len(stream), size) for each in reader.feed(stream[at : at + size])
    ]
    assert read == [record[:2] for record in records]


def test_an_oversized_record_is_refused_at_its_header():
    with pytest.raises(wire.OversizedError):
        list(wire.RecordReader().feed(b"\x03" + b"\xff" * 8))


@pytest.mark.parametrize("name", [b"", b"../up", b"a/b", b".hidden", b"a\n", b"\xff", b"a" * 65])
def test_a_name_that_is_no_plain_folder_name_is_refused(name):
    with pytest.raises(MessageError):
        wire.decode_hello(name + b"\0rig")


def test_a_hello_carries_its_abilities_and_one_without_any_keeps_its_bytes():
    assert wire.encode_hello("phone", b"a+\0b") == b"phone\0a+\0b"
    hello = wire.decode_hello(wire.encode_hello("phone", b"a+\0b", ["region", "unheard-of"]))
    assert hello == ("phone", b"a+\0b", {"region", "unheard-of"})


@given(st.integers(200, 10**9))
def test_the_largest_message_within_some_bits_fits_them(bits):
    size = wire.message_bytes_within(bits)
    assert wire.link_bits(size) <= bits < wire.link_bits(size + 2)
