import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from slam_core.errors import MessageError
from slam_core.protocol import submaps

RANDOM = np.random.default_rng(0)
SUBMAP = submaps.Submap(
    7,
    True,
    False,
    np.array([3, 2**31 + 5, 2**32 - 1]),
    RANDOM.normal(size=(3, 3)).astype(np.float32),
    RANDOM.integers(0, 256, (2, 32)),
)
REQUEST = submaps.Request(np.array([[2, 4], [9, 9]]), SUBMAP.descriptors)
CASES = [
    (submaps.encode_submap, submaps.decode_submap, SUBMAP),
    (submaps.encode_request, submaps.decode_request, REQUEST),
]


@pytest.mark.parametrize(("encode", "decode", "message"), CASES)
def test_a_message_arrives_as_it_was_sent(encode, decode, message):
    assert all(map(np.array_equal, decode(encode(message)), message))


@given(st.sets(st.integers(0, 40), min_size=1))
def test_a_device_lacks_exactly_the_older_keyframes_outside_its_runs(held):
    firsts = sorted(each for each in held if each - 1 not in held)
    lasts = sorted(each for each in held if each + 1 not in held)
    payload = submaps.encode_request(REQUEST._replace(runs=np.column_stack([firsts, lasts])))
    lacking = np.flatnonzero(submaps.decode_request(payload).lacks(np.arange(50)))
    assert set(lacking) == set(range(max(held))) - held


@pytest.mark.parametrize(
    ("case", "changes", "cause"),
    [
        (0, {"landmark_ids": np.array([1, 1, 2])}, "a landmark twice"),
        (0, {"points": np.full((3, 3), np.inf)}, "out of range"),
        (0, {"points": np.zeros((2, 3))}, "wrong type or size"),
        (0, {"descriptors": np.zeros((4, 32))}, "fewer than descriptors"),
        (1, {"runs": np.array([[4, 6], [1, 2]])}, "do not rise"),
        (1, {"descriptors": np.zeros((2001, 32))}, "over 2000"),
    ],
)
def test_a_bad_message_is_refused_with_its_cause(case, changes, cause):
    encode, decode, message = CASES[case]
    with pytest.raises(MessageError, match=cause):
        decode(encode(message._replace(**changes)))


@given(st.sampled_from(CASES), st.binary(max_size=200))
def test_arbitrary_bytes_are_refused(case, payload):
    with pytest.raises(MessageError):
        case[1](payload)


@given(st.sampled_from(CASES), st.integers(0, 200), st.binary(min_size=1, max_size=8))
def test_a_damaged_message_is_refused_or_would_travel_unchanged(case, position, junk):
    encode, decode, message = case
    payload = encode(message)
    position %= len(payload)
    with contextlib.suppress(MessageError):
        message = decode(payload[:position] + junk + payload[position + len(junk) :])
        assert all(map(np.array_equal, decode(encode(message)), message))
