import math

import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from slam_core.protocol import wire
from slam_edge.serving.server import MAX_SESSIONS, MAX_UNCONFIRMED_CORRECTIONS, EdgeServer
from tests.fake_slam import fake_worker, keyframe_payload

HELLO = wire.encode_record(wire.RecordKind.HELLO, wire.encode_hello("phone", b"rig"))


def keyframe(keyframe_id):
    return wire.encode_record(wire.RecordKind.KEYFRAME, keyframe_payload(keyframe_id))


class Sender:
    def __init__(self, server, session=7):
        self.server, self.session, self.offset = server, session, 0

    def send(self, data=b"", now_s=0.0, **changes):
        chunk = wire.Chunk(self.session, 0, 0, self.offset, data, b"", True, False, 0, 0)
        self.offset += len(data)
        self.server.receive(b"peer", wire.encode(chunk._replace(**changes)), now_s)
        return [wire.decode(message, 2**20) for _, message in self.server.send(now_s)]


@pytest.fixture
def server():
    return EdgeServer(1, fake_worker)


def test_chunks_are_acknowledged_though_the_worker_never_gets_to_work(server):
    sender = Sender(server)
    for record in (HELLO, keyframe(0), keyframe(1)):
        (answer,) = sender.send(record)
        assert answer.received == sender.offset
    assert server.workers[0].slam.keyframes == []


def test_a_burst_is_acknowledged_at_its_end_or_after_a_short_wait(server):
    sender = Sender(server)
    assert sender.send(HELLO, 1.0, last_of_burst=False) == []
    (answer,) = sender.send(b"", 1.01, serial=1)
    assert (answer.serials, answer.arrivals_s) == ([0, 1], [1.0, 1.01])
    sender.send(b"", 2.0, last_of_burst=False)
    assert server.due_s == 2.04 and len(server.send(2.04)) == 1 and server.due_s == math.inf


def test_bad_messages_are_counted_and_the_edge_goes_on(server):
    sender = Sender(server)
    sender.send(HELLO)
    oversized = bytes(wire.MAX_UPLINK_MESSAGE_BYTES + 1)
    for data in (b"\xc1", oversized, msgpack.packb([9, 0]), wire.encode(wire.Refusal("no"))):
        server.receive(b"other", data, 0.0)
    assert server.send(0.0) == [
        (b"other", wire.encode(wire.Refusal("protocol version 9 met version 1")))
    ]
    sender.send(wire.encode_record(wire.RecordKind.KEYFRAME, b"junk") + keyframe(3))
    server.workers[0].work(0.0)
    assert server.workers[0].slam.keyframes == [3]
    assert server.refused_messages == {"malformed": 3, "oversized": 1, "wrong_version": 1}


@pytest.mark.parametrize("stream", [keyframe(0), HELLO + HELLO, HELLO + b"\x09" * 9], ids=len)
def test_a_stream_that_breaks_the_rules_is_refused_with_the_reason(server, stream):
    assert isinstance(Sender(server).send(stream)[-1], wire.Refusal)
    assert server.refused_messages == {"malformed": 1}
    assert Sender(server, session=8).send(HELLO)[-1].received == len(HELLO)


small = st.integers(0, 3)
chunks = st.builds(
    wire.Chunk,
    *[small] * 3,
    st.sampled_from([0, 1, len(HELLO), 2**62]),
    st.sampled_from([HELLO, HELLO[:5], keyframe(1)]) | st.binary(max_size=30),
    st.just(b""),
    *[st.booleans()] * 2,
    *[small] * 2,
)


@given(st.lists(chunks, max_size=12))
def test_no_series_of_chunks_harms_another_device(series):
    server = EdgeServer(1, fake_worker)
    sender = Sender(server, session=99)
    sender.send(HELLO)
    for chunk in series:
        server.receive(b"other", wire.encode(chunk), 0.0)
        for worker in server.workers:
            worker.work(0.0)
        server.send(1.0)
    assert sender.send(keyframe(5))[0].received == sender.offset
    server.workers[0].work(0.0)
    assert server.workers[0].slam.keyframes == [5]


def test_optimisation_waits_for_its_interval_and_for_new_keyframes(server):
    sender = Sender(server)
    sender.send(HELLO + keyframe(0))
    (worker,) = server.workers
    worker.work(0.0)
    assert worker.due_s == math.inf
    sender.send(keyframe(1))
    worker.work(0.5)
    assert worker.due_s == 1.0 and worker.slam.optimisations == [False]
    sender.send(ended=True)
    worker.work(0.6)
    assert worker.finished and worker.slam.optimisations == [False, True]


def test_corrections_do_not_pile_up_for_a_device_that_does_not_get_them(server):
    sender = Sender(server)
    sender.send(HELLO)
    (worker,) = server.workers
    for second in range(9):
        sender.send(keyframe(second))
        worker.work(second)
    assert len(worker.slam.optimisations) == MAX_UNCONFIRMED_CORRECTIONS
    answers = sender.send(corrections=1, repeat_request=1)
    assert [each.number for each in answers if isinstance(each, wire.Correction)] == [1, 2]
    worker.work(10)
    assert len(worker.slam.optimisations) == MAX_UNCONFIRMED_CORRECTIONS + 1


@pytest.mark.parametrize("abilities", [[], ["region"]])
def test_a_notice_goes_only_to_a_device_that_declared_it_and_is_repeated(server, abilities):
    sender = Sender(server)
    hello = wire.encode_hello("phone", b"rig", abilities)
    sender.send(wire.encode_record(wire.RecordKind.HELLO, hello))
    server.workers[0].notify(wire.Topic.SUBMAP, b"landmarks")
    expected = [wire.Notice(1, 0, wire.Topic.SUBMAP, b"landmarks")] * len(abilities)
    for repeat_request in (0, 1):
        answers = sender.send(repeat_request=repeat_request)
        assert [each for each in answers if isinstance(each, wire.Notice)] == expected


def test_one_device_too_many_is_told_so(server):
    answers = [Sender(server, session).send(HELLO) for session in range(MAX_SESSIONS + 1)]
    assert len(server.workers) == MAX_SESSIONS
    assert answers[-1] == [wire.Refusal(f"the edge already serves {MAX_SESSIONS} devices")]
