import math

import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from slam_core.protocol import wire
from slam_edge.serving.server import (
    EVICTABLE_AFTER_S,
    FINISHED_LINGER_S,
    MAX_SESSIONS,
    MAX_UNCONFIRMED_CORRECTIONS,
    REVOKED,
    Caller,
    EdgeServer,
)
from tests.fake_slam import fake_simulation, fake_worker, keyframe_payload, steps

HELLO = wire.encode_record(wire.RecordKind.HELLO, wire.encode_hello("phone", b"rig"))


def keyframe(keyframe_id):
    return wire.encode_record(wire.RecordKind.KEYFRAME, keyframe_payload(keyframe_id))


class Sender:
    def __init__(self, server, session=7, key=""):
        self.caller = Caller(key)
        self.server, self.session, self.offset = server, session, 0

    def send(self, data=b"", now_s=0.0, **changes):
        chunk = wire.Chunk(self.session, 0, 0, self.offset, data, b"", True, False, 0, 0)
        self.offset += len(data)
        self.server.receive(b"peer", wire.encode(chunk._replace(**changes)), now_s, self.caller)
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


@pytest.mark.parametrize(
    ("abilities", "kinds"),
    [
        ([], [wire.Acknowledgement, wire.Correction]),
        ([wire.TIMING], [wire.LateAcknowledgement, wire.TimedCorrection]),
    ],
)
def test_only_a_device_that_asks_is_told_the_edges_moments(server, abilities, kinds):
    hello = wire.encode_record(wire.RecordKind.HELLO, wire.encode_hello("phone", b"rig", abilities))
    chunk = wire.Chunk(7, 0, 0, 0, hello + keyframe(0), b"", True, False, 0, 0)
    server.receive(b"peer", wire.encode(chunk), 2.0, unread_since_s=1.0)
    server.workers[0].work(3.0)
    answers = [wire.decode(message, 2**20) for _, message in server.send(4.0)]
    assert list(map(type, answers)) == kinds
    if abilities:
        assert (answers[0].unread_since_s, answers[1].started_s, answers[1].sent_s) == (1, 3, 4)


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


def release(server, now_s):
    for worker in (expired := server.expire(now_s)):
        server.forget(worker)
    return expired


def test_a_full_edge_makes_room_by_releasing_the_device_longest_silent():
    server = EdgeServer(1, fake_worker, idle_timeout_s=60.0)
    for session in range(MAX_SESSIONS):
        Sender(server, session).send(HELLO, 0.0 if session == 5 else 1.0)
    silent = server.workers[5]
    assert Sender(server, 1000).send(HELLO, EVICTABLE_AFTER_S)[-1].received == len(HELLO)
    assert isinstance(Sender(server, 1001).send(HELLO, EVICTABLE_AFTER_S)[-1], wire.Refusal)
    assert release(server, EVICTABLE_AFTER_S) == [silent]


def test_no_session_outlives_its_device():
    server = EdgeServer(1, fake_worker, idle_timeout_s=60.0)
    for session, stream in enumerate([HELLO, HELLO, HELLO + HELLO, HELLO[:5], keyframe(0)]):
        Sender(server, session).send(stream, ended=session == 0)
    finished, vanished, refused = server.workers
    finished.work(0.0)
    times_s = (1.0, FINISHED_LINGER_S, 59.0, 60.0)
    assert [release(server, each) for each in times_s] == [[refused], [finished], [], [vanished]]
    assert not server.sessions and not server.workers
    assert server.refused_messages == {"malformed": 2}


def test_a_device_gets_no_answer_while_its_map_is_being_saved():
    sender = Sender(server := EdgeServer(1, fake_worker, idle_timeout_s=60.0))
    sender.send(HELLO)
    (worker,) = server.expire(60.0)
    assert sender.send(keyframe(0), 61.0, epoch=1) == [] and not worker.inbox
    server.forget(worker)
    (answer,) = sender.send(b"", 62.0, epoch=1)
    assert (answer.epoch, answer.received) == (2, 0)


@pytest.mark.parametrize("encoding", ["plain", "compact"])
def test_a_device_that_is_released_in_each_outage_carries_on_after_it(encoding):
    trace = steps((4, 5), (6, 0), (5, 5), (6, 0), (20, 5))
    simulation = fake_simulation(trace, 30, encoding=encoding)
    simulation.server = server = EdgeServer(1, fake_worker, idle_timeout_s=3.0)
    workers = []
    simulation.run(lambda: workers.extend(release(server, simulation.now_s)) or True)
    (each,), workers = simulation.devices, workers + server.workers
    assert each.error is None and each.device.refusal is None and each.device.has_final_correction
    assert len(workers) == 3 and each.device.uplink.edge_restarts == 2
    assert {one for worker in workers for one in worker.slam.keyframes} == set(range(120))
    assert not server.refused_messages


def test_a_session_belongs_to_its_key_and_ends_with_it():
    valid, refusals = {"ours", "theirs"}, []
    server = EdgeServer(
        1,
        fake_worker,
        admits=valid.__contains__,
        on_refusal=lambda caller, reason: refusals.append((caller.key, reason)),
    )
    ours, theirs = Sender(server, key="ours"), Sender(server, key="theirs")
    ours.send(HELLO)
    (answer,) = theirs.send(HELLO + keyframe(0), ended=True)
    (worker,) = server.workers
    assert refusals == [("theirs", answer.reason)] and not worker.inbox and not worker.ended
    valid.remove("ours")
    assert release(server, 0.0) == [worker]
    assert ours.send(keyframe(0)) == [wire.Refusal(REVOKED)] * 2
    assert Sender(server, 8, "ours").send(HELLO) == [wire.Refusal(REVOKED)] and not server.workers
