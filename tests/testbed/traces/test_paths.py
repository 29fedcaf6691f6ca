"""Delay and loss: in tables, in the output of ping and irtt, and in published sets."""

import json
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from netem.trace import DelayTrace
from testbed.commands.trace import app
from testbed.errors import InputError
from testbed.traces import files, store
from testbed.traces.formats import ReadOptions, parse_trace, read_trace
from testbed.traces.summary import summarise

SAMPLES = Path(__file__).parent / "samples"
PING, IRTT = ((SAMPLES / "probes" / n).read_text() for n in ("ping-plain.txt", "irtt-output.json"))


@pytest.fixture(autouse=True)
def _own_folders(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("ADAPTSLAM_TRACES", str(tmp_path / "mine"))
    monkeypatch.setenv("ADAPTSLAM_PATHS_URL", "no download")
    monkeypatch.chdir(tmp_path)


def read(text, **options):
    return parse_trace(text, "file", ReadOptions(**options))


def close(value):
    return value if value is None else pytest.approx(value, rel=0.005)


def means(trace):
    shown = summarise(trace)
    keys = ("duration_s", "mean_mbps", "mean_rtt_ms", "mean_loss")
    return tuple(close(shown[key]) for key in keys)


def ping(*times_ms, first=1):
    line = "64 bytes from 192.0.2.1: icmp_seq={} ttl=58 time={} ms\n"
    numbered = enumerate(times_ms, first)
    return "".join(line.format(number % 65536, ms) for number, ms in numbered if ms)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("time_s,rate_mbps,rtt_ms,loss\n0,4,20,0\n1,8,60,0.1\n", {}),
        ("Loss (%);RTT [s];Mbit/s;Time (ms)\n0;0,02;4;0\n10;0,06;8;1000\n", {}),
        ("t_s,mbps,ping,loss_rate\n0,4,20 ms,0%\n1,8,0.06 s,10%\n", {}),
        ("t_s,mbps,owd_ms,packetLossPct\n0,4,10,0\n1,8,30,10\n", {}),
        ("t_s,mbps,ul_delay_ms,dl_delay_ms,ul_loss\n0,4,15,5,0\n1,8,55,5,.1\n", {}),
        ("t_s,mbps,uplink_latency_ms,rtt_ms,loss\n0,4,15,20,0\n1,8,55,60,.1\n", {}),
        ("duration_s,mbps,rtt_min_ms,rtt_avg_ms,loss\n1,4,1,20,0\n1,8,1,60,.1\n", {}),
        ("t_s,mbps,a,b\n0,4,20,0\n1,8,60,.1\n", {"delay": "a", "delay_unit": "ms", "loss": "4"}),
        ("0.0 4 20.0ms 0.00\n1.0 8 60.0ms 0.10\n", {}),
        ("4,90,15,5,0,0,0\n8,90,30,30,0.1,0.5,1000\n", {}),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_table_gives_rate_delay_and_loss_however_it_names_them(text, options):
    trace = read(text, **options)
    assert means(trace) == (2, 6, 40, 0.05)
    assert trace.delay_trace.delay_ms.summed().values == pytest.approx([20, 60])
    assert means(read("".join(files.csv_lines(trace)))) == (2, 6, 40, 0.05)


def test_a_table_of_both_directions_has_a_downlink(tmp_path):
    text = "t_s,down_mbps,up_mbps\n0,10,1\n1,30,3\n"
    for trace in (read(text), read("".join(files.csv_lines(read(text))))):
        assert (trace.mean_bps, trace.downlink.rates_bps.tolist()) == (2e6, [10e6, 30e6])
    (tmp_path / "both").write_text(text)
    assert store.resolve_downlink("both").mean_bps == 20e6


@pytest.mark.parametrize(
    "name", ["jitter_ms", "rtt", "rtt_var_ms", "lost_packets", "path_loss_db", "download", "rsrp"]
)
def test_a_column_that_is_not_replayed_is_named(name):
    trace = read(f"time_s,rate_mbps,{name}\n0,4,20\n1,8,60\n")
    assert (trace.delay_trace, trace.downlink, trace.notes[-1]) == (
        None,
        None,
        f"Not used: {name!r}.",
    )


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("t_s,rtt_ms\n0,20\n1,timeout\n2,40\n3,50\n", (4, None, 35, 0.25)),
        ("t_s,rtt_ms,lost\n0,20,False\n1,,True\n2,40,False\n3,50,False\n", (4, None, 35, 0.25)),
        ("t_s,mbps,rtt_ms\n0,1,20\n1,1,\n2,1,40\n3,1,50\n", (4, 1, 35, None)),
        ("t_s,loss\n0,0\n1,1\n", (2, None, None, 0.5)),
        (
            "sent(ms) back(ms) time_ms rtt_ms cell x\n1 1 0 20 A 1\n1 1 500 40  1\n",
            (1, None, 30, None),
        ),
        (ping(20, None, 40, 50), (4, None, 35, 0.25)),
        (ping(20, None, 40, 50, first=65534), (4, None, 35, 0.25)),
        (ping(20, 30) + ping(99, first=2).replace("ms", "ms (DUP!)"), (2, None, 25, 0)),
        (
            f"2024-03-05 10:00:00: {ping(20)}2024-03-05 10:00:05: {ping(20, first=2)}",
            (10, None, 20, 0),
        ),
        (f"[1709650800.0] {ping(20)}[1709650800.5] {ping(20, first=2)}", (1, None, 20, 0)),
        (ping(20) + "\x1b[1m2\xa0packets transmitted, 1 received", (2, None, 20, 0.5)),
        (ping(None, 30) + ping(20), (2, None, 25, 0)),
        (
            "PING a (192.0.2.1): 56 data bytes\nRequest timeout for icmp_seq 0\n"
            + ping(20, 20)
            + "4 packets transmitted, 2 packets received, 50.0% packet loss\n",
            (4, None, 20, 0.5),
        ),
        (
            "Pinging 192.0.2.1 with 32 bytes of data:\n"
            "Reply from 192.0.2.1: bytes=32 time<1ms TTL=58\nRequest timed out.\n"
            "Reply from 192.0.2.9: Destination host unreachable.\n"
            "Reply from 192.0.2.1: bytes=32 time=7ms TTL=58\n\nPing statistics for 192.0.2.1:\n"
            "    Packets: Sent = 4, Received = 3, Lost = 1 (25% loss),\n"
            "    Minimum = 0ms, Maximum = 7ms, Average = 4ms\n",
            (4, None, 4, 0.5),
        ),
        (
            "Ping wird ausgeführt für 192.0.2.1 mit 32 Bytes Daten:\n"
            "Antwort von 192.0.2.1: Bytes=32 Zeit=20ms TTL=58\n"
            "Zeitüberschreitung der Anforderung.\n",
            (2, None, 20, 0.5),
        ),
    ],
    ids=lambda value: str(value)[:30],
)
def test_probes_without_an_answer_are_loss(text, expected):
    assert means(read(text)) == expected


# The tools' own summaries give the means. Their probes were sent each 200 ms.
@pytest.mark.parametrize(
    ("name", "rtt_ms"),
    [
        ("ping-plain.txt", None),
        ("ping-stamped.txt", 0.035),
        ("irtt-text.txt", 48),
        ("irtt-output.json", 48),
    ],
)
def test_real_outputs_of_ping_and_irtt(name, rtt_ms):
    trace = read_trace(SAMPLES / "probes" / name)
    rtt_ms = rtt_ms or float(PING.split("/")[-3])
    assert (trace.duration_s, trace.mean_rtt_ms) == pytest.approx((4, rtt_ms), rel=0.06)
    assert (trace.mean_loss, trace.notes) == (pytest.approx(0.25), ())
    assert read("".join(files.csv_lines(trace))).mean_loss == pytest.approx(0.25)


def test_irtt_tells_the_directions_apart_unless_the_clocks_differ():
    trace = read(IRTT)
    assert (trace.delay_ms.up.mean, trace.delay_ms.down.mean) == pytest.approx((32, 14), abs=3)
    assert (trace.loss.up.at(1.9), trace.loss.down.at(1.9), trace.loss.up.at(3.1)) == (1, 0, 0)
    skewed = read(IRTT.replace('"delay":{"receive":', '"delay":{"receive":-'))
    assert skewed.delay_ms.up.mean == skewed.delay_ms.down.mean == pytest.approx(24, abs=1)


def test_a_lone_lost_probe_is_no_outage_and_three_in_a_row_are():
    loss = read(ping(*[20] * 4, None, *[20] * 5, None, None, None, 20)).loss
    round_trips = 1 - (1 - loss.up.values) * (1 - loss.down.values)
    assert round_trips == pytest.approx([0.1] * 10 + [1, 1, 1, 0])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t_s,mbps,loss\n0,1,0\n1,1,5\n", "line 3: .*name the column loss_percent"),
        ("t_s,mbps,loss\n0,1,0\n1,1,-0.1\n", "line 3: .*not a share"),
        ("t_s,mbps,rtt_ms\n0,1,20\n1,1,slow\n", "line 3: 'slow' .* is not a number"),
        ("t_s,mbps,rtt_ms\n0,1,20\n1,1,-7\n", "line 3: the delay in .* is negative"),
        ("t_s,rtt\n0,20\n1,30\n", "has no unit; pass --delay-unit"),
        ("rtt_ms\n20\n30\n", "without times; pass --step"),
        (PING + PING, "2 runs: 1 .from line 1.*--run"),
        (PING.replace("time=0.0", "ti", 1), "line 2: is not a whole reply"),
        (PING.replace("64 bytes", "#", 1), "counts 15 replies, but it lists 14"),
        ("PING a (b) 56(84) bytes of data.\n2 packets transmitted, 0 received", "no probe was"),
        ("<!DOCTYPE html>\n<html><p>404</p>", "seems to be a web page"),
        ("version https://git-lfs.github.com/spec/v1\nsize 12\n", "Git LFS pointer"),
        ("traceroute to a (192.0.2.1), 30 hops max\n 1  b  0.3 ms  0.2 ms\n", "route's hops"),
        ("1.5 0 0 0 0 0 0 1\n1.6 0 0 0 0 0 0 1\n", "seems to be poses"),
        ("fx: 500\nfy: 500\n", "a file of settings"),
        ('{"ping": 12, "download": 5}', "JSON, with the keys ping, download, but not"),
    ],
    ids=lambda value: value[:24],
)
def test_what_cannot_be_replayed_is_refused_with_its_cause(text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_a_release_read_the_rate_alone_whatever_stood_beside_it():
    trace = read("t_s,mbps,rtt_ms,loss\n0,1,slow,5\n1,3,20,7\n", as_released=True)
    assert means(trace) == (2, 2, None, None)
    stored = read("t_s,mbps,rtt_ms,loss\n0,1,20,5\n1,3,20,7\n", stored=True)
    assert means(stored) == (2, 2, 20, None)
    assert "name the column loss_percent" in stored.notes[0]


def test_each_option_takes_its_own_kind_of_file(tmp_path):
    for name, text in {"ping": PING, "one-way": "10\n10\n30\n", "rate": "0 1\n1 2\n"}.items():
        (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match="Give it as --delay-trace"):
        store.resolve_trace("ping")
    with pytest.raises(InputError, match="neither delay nor loss"):
        store.resolve_delay_trace("rate")
    assert store.resolve_trace("one-way").format == "mahimahi"
    assert means(store.resolve_delay_trace("one-way")) == (0.03, None, 100 / 3, None)


@pytest.mark.parametrize(
    ("name", "text", "options"),
    [
        ("ping.txt", PING, {}),
        ("ping.txt", PING, {"step_s": 2}),
        ("delay_7.txt", "12\n9\n", {}),
        ("log", "0 20\n1 30\n", {"time": "1", "delay": "2", "delay_unit": "ms"}),
    ],
    ids=lambda value: str(value)[:12],
)
def test_an_added_delay_trace_reads_by_name_as_it_was_shown(tmp_path, name, text, options):
    (tmp_path / name).write_text(text)
    _, _, shown = files.add(tmp_path / name, "new", ReadOptions(**options), force=False)
    found = store.resolve_delay_trace("new")
    assert isinstance(shown, DelayTrace)
    assert (found.duration_s, None, found.mean_rtt_ms, found.mean_loss) == means(shown)


def test_the_generated_path_stops_and_spikes_at_each_handover(tmp_path):
    trace = store.resolve_trace("generated-handovers")
    handovers_s = np.arange(7, 120, 15)
    assert all(trace.rate_at(t + 0.1) == 0 < trace.rate_at(t - 0.1) for t in handovers_s)
    rtt_ms = trace.delay_trace.delay_ms.summed()
    assert (rtt_ms.at_each(handovers_s + 0.01) > rtt_ms.at_each(handovers_s + 5.0) + 100).all()
    shown = CliRunner().invoke(app, ["show", trace.name, "--plot", "path.svg"]).stdout
    assert all(words in shown for words in ("not a measurement", "round trip |", "loss up |"))
    assert all(label in Path("path.svg").read_text() for label in ("Round trip, ms", "Loss, %"))


# The means are those of the files' own columns.
@pytest.mark.parametrize(
    ("file", "expected"),
    [
        ("leocc-bw_example.txt.gz", (120.05, 48.74, None, None)),
        ("leocc-delay_example.txt", (119.99, None, 2 * 10.667, None)),
        ("starlink-lagos-first600s.csv", (600, 14.84, 162.5, 0.01137)),
        ("starlink-autobahn-throughput.csv.gz", (4861, 15.62, None, None)),
        ("hairpin-cell-trace4.log", (276.6, 4.56, 38.07, 0.028)),
        ("cicv5g-south_n8_v10_04.txt", (67.75, None, 1068, None)),
        ("multipath-13_2_wifi.csv", (100, 24.52, None, None)),
        ("multipath-13_2_cellular.csv", (100, 10.08, None, None)),
    ],
)
def test_published_paths(shared, file, expected):
    assert means(read_trace(shared / "traces/paths" / file)) == expected


def test_published_paths_pass_their_hashes_and_have_names(shared):
    folder = shared / "traces/paths"
    store.fetch(
        [],
        [f for word in ("leocc", "autobahn", "hairpin", "cicv") for f in folder.glob(f"*{word}*")],
    )
    assert means(store.resolve_trace("starlink-leocc")) == (120.05, 48.74, 21.33, None)
    assert store.resolve_delay_trace("cicv5g-rural4").delay_ms.summed().values.max() > 8000
    assert all(map(store.find, ("starlink-autobahn", "hairpin-cell4")))


@pytest.mark.parametrize(
    ("case", "expected"),
    [
        ("iperf3-slow-tcp/client.txt", {"mean_mbps": 0.437, "outages": 0}),
        ("iperf3-slow-tcp/server.txt", {"mean_mbps": 0.43, "outages": 0}),
        ("iperf3-bidir-old/bidir.json", {"mean_mbps": 4}),
        ("iperf3-full-output/client.json", {"duration_s": 3}),
        ("rows-in-a-bunch/up.csv", {"duration_s": 8, "mean_mbps": 4, "longest_outage_s": 4}),
        ("zone-name/up.csv", {"duration_s": 6, "mean_mbps": 4}),
        ("nuttcp/up.out", {"duration_s": 6, "mean_mbps": 4}),
        ("ping-log/ping.txt", {"mean_mbps": None, "mean_rtt_ms": 37.7, "mean_loss": 0}),
    ],
)
def test_files_from_public_reports(shared, case, expected):
    done = CliRunner().invoke(app, ["show", str(shared.parent / "cases/traces" / case), "--json"])
    shown = json.loads(done.stdout)
    assert {key: close(shown[key]) for key in expected} == expected
