"""No link may lead to a command that tc refuses, by the rules in its q_tbf.c and q_netem.c."""

import os
import re
import shutil
import subprocess
from itertools import islice, pairwise, takewhile

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from netem import preflight
from netem.emulated import measure, tc
from netem.emulated.tc import steps
from netem.emulated.topology import link_mechanism_for
from netem.errors import NetemError
from netem.link import MAX_DELAY_MS, MAX_QUEUE_BYTES, PACKET_BYTES, LinkSettings
from netem.processes import tool_path
from netem.trace import MAX_RATE_BPS, Trace

MAX_TICKS = 2**32 - 1  # of 64 ns
TBF = re.compile(r"tbf rate (\d+)bit burst (\d+)(?: overhead (\d+))? limit (\d+)")
NETEM = re.compile(
    r"netem limit \d+ delay (\d+)us(?: (\d+)us distribution normal rate \d+bit)?"
    r" loss (?:gemodel )?([\d.]+)%(?: ([\d.]+)%)?"
)


def accepted(qdisc):
    if match := NETEM.fullmatch(qdisc):
        times_us = [int(time) for time in match.groups()[:2] if time]
        needs_both = match[2] and not all(times_us)
        return (
            not needs_both
            and max(times_us) / 0.064 < MAX_TICKS
            and all(float(share or 0) <= 100 for share in match.groups()[2:])
        )
    if not (match := TBF.fullmatch(qdisc)):
        return False
    rate_bps, burst, overhead, limit = (int(number or 0) for number in match.groups())
    bytes_a_second = min(rate_bps // 8, 2**32 - 1)
    fits = PACKET_BYTES <= burst < 2**32 and 0 < limit < 2**32 and overhead < 2**16
    return fits and bytes_a_second > 0 and burst / bytes_a_second / 64e-9 < MAX_TICKS


def commands(link):
    queue_bytes = link.queue_bytes_for(link.uplink)
    changes = (step for step in islice(steps(link.uplink), 40) if step.changes)
    tbfs = [tc.tbf(step.rate_bps, step.bucket_bytes, queue_bytes) for step in changes]
    return [tc.open_tbf(queue_bytes), *tbfs, tc.netem(link.up)]


def powers(low, high):
    return st.floats(low, high).map(lambda exponent: 10.0**exponent)


@st.composite
def links(draw):
    rates = st.just(0.0) | powers(-3, 4) | powers(0, 11)
    lengths_s, rates_bps = zip(
        *draw(st.lists(st.tuples(powers(-3, 6), rates), min_size=1, max_size=6)), strict=True
    )
    trace = Trace("drawn", np.cumsum([0, *lengths_s]), rates_bps)
    trace = trace.scaled(draw(st.just(1) | powers(-12, 0))).shifted(draw(st.floats(0, 1e8)))
    times_ms = st.floats(0, MAX_DELAY_MS) | powers(-6, 0)
    queue_bytes = draw(st.none() | st.integers(2 * PACKET_BYTES, MAX_QUEUE_BYTES))
    loss = draw(st.floats(-0.0, 1, exclude_max=True))
    return LinkSettings(
        trace,
        None,
        draw(times_ms),
        draw(times_ms),
        loss,
        queue_bytes,
        loss_burst=draw(st.none() | st.floats(1, 1e4)),
    )


EXTREMES = [
    LinkSettings(Trace.constant(8), jitter_ms=5),
    LinkSettings(Trace.constant(47), rtt_ms=1e-4, jitter_ms=1e-6, loss=-0.0),
    LinkSettings(Trace("slow", [0, 1000, 1001], [12, 0]), loss=1 - 1e-12, queue_bytes=3028),
    LinkSettings(Trace.constant(1e6), loss=1 - 1e-12, loss_burst=1),
    LinkSettings(Trace("fast", [0, 0.06, 1], [MAX_RATE_BPS, 0]), None, MAX_DELAY_MS, MAX_DELAY_MS),
]


@pytest.mark.parametrize(
    ("qdisc", "expected"),
    [
        ("tbf rate 8bit burst 1514 overhead 65535 limit 3028", False),
        ("tbf rate 47bit burst 1514 limit 3028", False),
        ("tbf rate 48bit burst 1514 limit 3028", True),
        ("netem limit 9 delay 0us 5000us distribution normal rate 9bit loss 0.0%", False),
    ],
)
def test_the_rules_give_the_known_answers_of_tc(qdisc, expected):
    assert accepted(qdisc) == expected


@settings(max_examples=300)
@given(links())
@example(EXTREMES[0])
@example(EXTREMES[1])
@example(EXTREMES[2])
@example(EXTREMES[3])
@example(EXTREMES[4])
def test_no_link_leads_to_a_refused_command(link):
    assert [qdisc for qdisc in commands(link) if not accepted(qdisc)] == []


def packets_passed(step, seconds):
    """By the kernel's arithmetic, with a full queue: a change refills the bucket."""
    qdisc = tc.tbf(step.rate_bps, step.bucket_bytes, 3028)
    rate_bps, burst, overhead, _ = (int(n or 0) for n in TBF.fullmatch(qdisc).groups())
    return (burst + overhead + rate_bps // 8 * seconds) // (PACKET_BYTES + overhead)


def test_an_outage_passes_nothing_after_the_packet_that_the_schedule_counts():
    outage = Trace("outage", [0, 10_000, 10_001], [0, 1e6])
    (closing,) = (s for s in takewhile(lambda s: s.start_s < 10_000, steps(outage)) if s.changes)
    assert packets_passed(closing, 10_000) == 1


@pytest.mark.parametrize("rates_bps", [[8], [40], [12, 30], [100, 0], [70, 1e6]])
def test_rates_below_what_tc_takes_still_carry_their_bits(rates_bps):
    trace = Trace("slow", 1000 * np.arange(len(rates_bps) + 1), rates_bps)
    changes = [s for s in takewhile(lambda s: s.start_s < 20_000, steps(trace)) if s.changes]
    packets = sum(packets_passed(a, b.start_s - a.start_s) for a, b in pairwise(changes))
    assert packets == pytest.approx(trace.bits_until(changes[-1].start_s) / 8 / PACKET_BYTES, abs=2)


@pytest.mark.root
def test_the_tc_of_this_machine_parses_the_extremes():
    for qdisc in {qdisc for link in EXTREMES for qdisc in commands(link)}:
        argv = ["mnexec", "-n", "tc", "qdisc", "add", "dev", "lo", "root", *qdisc.split()]
        done = subprocess.run(argv, env={"PATH": tool_path()}, capture_output=True, text=True)
        no_netem = qdisc.startswith("netem") and re.search("is unknown|No such file", done.stderr)
        assert done.returncode == 0 or no_netem, (qdisc, done.stderr)


@pytest.fixture
def stand_in(tmp_path, monkeypatch):
    """Puts a script in front of tc, which it can call as $TC."""

    def install(script):
        real = shutil.which("tc", path=tool_path())
        (tmp_path / "tc").write_text(f"#!/bin/bash\nTC={real}\n{script}\n")
        (tmp_path / "tc").chmod(0o755)
        monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")

    return install


@pytest.mark.root
def test_a_tc_whose_output_is_held_back_until_it_exits_replays_a_trace(stand_in):
    stand_in('said=$($TC "$@" 2>&1); status=$?; echo "$said" >&2; exit $status')
    finding = measure.try_link()
    assert finding.ok, finding.detail


@pytest.mark.root
def test_a_tc_that_refuses_outages_is_found_before_the_run(stand_in, monkeypatch):
    stand_in(
        '[ "$1" = -batch ] && exec $TC "$@" < <(sed -u s/overhead/unheard-of/)\n'
        'exec $TC $(echo "$@" | sed s/overhead/unheard-of/)'
    )
    with pytest.raises(NetemError, match=r"sch_tbf: .*unheard-of.*iproute2-.*another version"):
        preflight.require()
    monkeypatch.setattr(preflight, "require", lambda **_: None)
    finding = measure.try_link()
    assert not finding.ok and "tc refused" in finding.detail and "modules" not in finding.fix


@pytest.mark.root
def test_a_kernel_without_tbf_runs_the_packet_level_link(stand_in):
    stand_in('echo "Error: Specified qdisc kind is unknown." >&2; exit 2')
    preflight.require()
    assert link_mechanism_for([LinkSettings(Trace.constant(1e6))]) == "packet-level"


@pytest.mark.parametrize(
    ("trace", "options", "exact"),
    [
        (Trace.constant(1e5), {}, True),
        (Trace.constant(1e7), {"queue": "codel"}, False),
        (Trace("seconds", [0, 1, 2, 3, 3.01], [2e7, 0, 5e5, 1e7]), {}, True),
        (Trace("slow", [0, 1, 2], [2e6, 4e6]), {}, False),
        (Trace("fine", [0, 0.015, 0.03], [2e7, 4e7]), {}, False),
        (Trace("mahimahi", [0, 0.001], [12e6], deliveries_ms=np.array([1])), {}, False),
    ],
)
def test_tc_shapes_only_what_it_shapes_exactly(trace, options, exact):
    assert tc.shapes_exactly(LinkSettings(trace, **options).up) == exact
