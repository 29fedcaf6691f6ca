import json
from pathlib import Path

import pytest

from testbed.errors import InputError
from testbed.traces.formats import ReadOptions, parse_trace

SAMPLES = Path(__file__).parent / "samples"


def sample(name):
    return (SAMPLES / ("" if name.startswith("iperf") else "iperf") / name).read_text()


def read(text, **columns):
    return parse_trace(text, "file", ReadOptions(**columns))


def figures(trace):
    return pytest.approx((trace.duration_s, trace.mean_bps / 1e6), rel=0.01)


def without(text, *words):
    return "".join(line for line in text.splitlines(True) if not any(w in line for w in words))


@pytest.mark.parametrize(
    "name", ["iperf2-csv", "iperf3-json-stream", "iperf3-text", "iperf3-udp-client"]
)
def test_every_output_gives_the_same_seconds(name):
    trace = read(sample(name))
    assert trace.edges_s.tolist() == list(range(7))
    assert (trace.rates_bps / 1e6).tolist() == [4, 6, 2, 0, 8, 4]
    assert trace.notes == ()


# The figures are iperf's own totals, of the receiver where the file has its intervals.
@pytest.mark.parametrize(
    ("name", "options", "seconds", "mbps", "said"),
    [
        ("2-dual-client.txt", {}, 4.23, 2.20, "sent, from the client"),
        ("2-dual-client.txt", {"direction": "down"}, 3.76, 1.52, "received, from the server"),
        ("2-dual-server.txt", {"direction": "down"}, 3.82, 1.49, "sent, from the server"),
        ("2-dup-server.txt", {}, 4.50, 2.23, "received, from the client"),
        ("2-dup-server.txt", {"direction": "down"}, 3.35, 2.04, "sent, from the server"),
        ("2-e-client.txt", {}, 4.00, 3.67, "sent, from the client"),
        ("2-par-client.txt", {}, 4.15, 3.66, "2 streams"),
        ("2-rev-client.txt", {}, 3.70, 3.69, "received, from the server"),
        ("2-sumonly-client.txt", {}, 3.26, 4.42, "sent"),
        ("2-trade-server.txt", {"direction": "down"}, 2.86, 3.67, "Run 2 of 2"),
        ("2-udppar-server.txt", {}, 3.0, 3.90, "UDP rate of each interval as received"),
        ("2-udprev-client.txt", {}, 3.0, 3.90, "received, from the server"),
        ("2-dual-server.csv", {"run": "1"}, 4.0, 2.70, "Run 1 of 2"),
        ("2-par-server.csv", {}, 3.8, 3.65, "2 streams"),
        ("2-udp-server.csv", {}, 3.0, 3.90, "received"),
        ("3-bidir-client.txt", {}, 3.0, 1.61, "sent, from the client"),
        ("3-bidir-client.txt", {"direction": "down"}, 3.0, 2.39, "received, from the server"),
        ("3-omit-server.txt", {}, 3.03, 3.66, "received, from the client"),
        ("3-par-client.txt", {}, 3.0, 4.50, "2 streams"),
        ("3-rev-client.txt", {}, 3.0, 3.67, "received, from the server"),
        ("3-stamps-client.txt", {}, 3.03, 3.59, "received, from the client"),
        ("3-udpbidir-client.txt", {}, 3.04, 1.09, "from the client"),
        ("3-udpbidir-client.txt", {"direction": "down"}, 3.0, 2.81, "from the server"),
        ("3-udpgetjson-client.txt", {}, 3.03, 3.89, "received, from the client"),
        ("3-bidir-server.json", {}, 3.03, 1.37, "received, from the client"),
        ("3-udpget-client.json", {}, 3.04, 3.89, "received, from the client"),
        ("3-udpgettext-client.json", {}, 3.04, 3.89, "received, from the client"),
        ("3-udprev-client.json", {}, 3.0, 3.89, "received, from the server"),
    ],
)
def test_real_outputs_agree_with_their_own_totals(name, options, seconds, mbps, said):
    trace = read(sample(name), **options)
    assert figures(trace) == (seconds, mbps)
    assert said in trace.reading


OLD_UDP_CLIENT = sample("iperf2-csv") + (
    "20250301120102,192.0.2.7,5001,192.0.2.9,40112,3,0.0-6.1,300000,393442,0.4,1836,2040,90.0,0\n"
)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (sample("3-udp-client.txt"), "60.6 % of it was lost.*--get-server-output"),
        (sample("3-udp-client.json"), "60.6 % of it was lost.*--get-server-output"),
        (sample("3-udprev-server.txt"), "UDP was sent. .*receiving end"),
        (sample("3-udprev-server.json"), "UDP was sent. .*receiving end"),
        (sample("2-udppar-client.txt"), "81.2 % of it was lost.*receiving end"),
        (sample("2-udp-client.csv"), "UDP was sent"),
        (OLD_UDP_CLIENT, "90 % of it was lost"),
        (without(sample("3-udp-client.txt"), "Connecting", "ID", "%"), "UDP was sent"),
        (sample("2-dual-server.csv"), "2 runs: 1 .*:5001.*2 .*:5002.*--run"),
        (sample("iperf3-text").replace("6.00 Mbits/sec", "6.0"), "line 5: is not a whole report"),
        (sample("iperf2-csv").replace(",250000,2000000", ""), "line 3: expected iperf's 9"),
        (sample("iperf3-json-stream").replace("interval", "Interval", 1), "document 2 is no"),
        ("iperf3: error - unable to connect to server\n", "no intervals.*unable to connect"),
        ('{"event": "error", "data": "the server is busy"}', "no intervals.*busy"),
        (sample("iperf3-text") + "\n" * 1_000_000, "limit of 1,000,000 lines"),
        ("".join(f"[{n}] 0-1 sec 1 KBytes 8 Kbits/sec\n" for n in range(129)), "limit of 128"),
    ],
    ids=lambda value: value[:30],
)
def test_what_does_not_measure_the_link_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    "text",
    [
        *map(sample, ["iperf2-csv", "iperf3-json-stream", "iperf3-text", "iperf3-udp-client"]),
        without(sample("iperf3-text"), "Connecting", "local", "ID", "sender", "receiver"),
    ],
    ids=lambda text: text[:20],
)
def test_a_file_of_several_tests_asks_which(text):
    second = text.replace("6.00 Mbits", "12.0 Mbits").replace("6000000", "12000000")
    with pytest.raises(InputError, match=r"2 runs: 1 \(6 s.*--run"):
        read(text + second)
    assert [read(text + second, run=run).mean_bps for run in "12"] == [4e6, 5e6]
    with pytest.raises(InputError, match="no run '3'"):
        read(text + second, run="3")


def test_only_the_sums_of_parallel_streams_are_enough():
    sums = without(sample("3-par-client.txt"), "[  5]", "[  7]", "ID", "Connecting")
    assert figures(read(sums)) == (3, 4.5)


def test_bytes_count_in_1024s():
    text = sample("3-stamps-client.txt").partition("Server output")[0]
    assert read(text).rates_bps[1] == 382 * 1024 * 8


def test_the_csv_of_iperf_2_2_with_its_header_and_sums():
    text = "time,srcaddress,srcport,dstaddr,dstport,transferid,istart,iend,bytes,speed,writecnt\n"
    for start, end, mbps in [(0, 1, 1), (1, 2, 3), (0, 2, 2)]:
        for port, stream, share in [(40001, 1, 1), (40002, 2, 1), (0, -1, 2)]:
            text += f"+0100:2025030112000{end}.128,192.0.2.9,{port},192.0.2.7,5001,{stream},"
            text += f"{start}.0,{end}.0,1,{share * mbps}000000,-1\n"
    assert read(text).rates_bps.tolist() == [2e6, 6e6]


def test_column_options_cannot_turn_a_time_stamp_into_seconds():
    trace = read(sample("iperf2-csv"), time="1", rate="9", time_unit="s", rate_unit="bit/s")
    assert (figures(trace), "options are unused" in trace.notes[0]) == ((6, 4), True)


def test_both_directions_in_the_json_of_iperf_3_7_which_has_one_sum():
    document = json.loads(sample("3-bidir-server.json"))
    for interval in document["intervals"]:
        interval["sum"] = interval.pop("sum_bidir_reverse")
    assert figures(read(json.dumps(document))) == (3.03, 1.37)


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (sample("3-udplow-server.txt"), "No datagram was lost"),
        (sample("3-bidir-client.txt"), "Both directions"),
        ("[  3]  0.0-10.0 sec  5.0 MBytes  4.19 Mbits/sec\n", "only the mean"),
        ("".join(f"[3] {s}.0-{s + 1}.0 sec 1 MBytes 8 Mbits/sec\n" for s in range(3)), "varies"),
        (sample("iperf3-text") + "iperf3: interrupt - the client has terminated\n", "interrupt"),
    ],
    ids=lambda value: value[:20],
)
def test_what_a_user_should_know_is_noted(text, note):
    assert note in read(text).notes[0]


def blocks(*counts):
    """A server's reports of so many blocks of 128 KiB in each second."""
    line = "[  5] {}.00-{}.00 sec {} KBytes {:.3g} Mbits/sec\n"
    reports = (line.format(i, i + 1, 128 * n, n * 1.048576) for i, n in enumerate(counts))
    return "Accepted connection from 192.0.2.1, port 1\n" + "".join(reports)


@pytest.mark.parametrize(
    ("counts", "silent"),
    [
        ([0, 1, 0, 1, 0, 0, 1, 0, 1, 0], []),
        ([0, 0, 0, 1] * 4, []),
        ([1, 1, 1, 0, 1, 1], []),
        ([9, 8, 0, 9, 9], [2]),
        ([9, 9, 9, 9, 0, 1, 0, 1, 0, 1, 0, 1, 9, 9, 9, 9, 0, 9, 9], [16]),
        ([0, 1, 0, 1, 0, 1, *[0] * 8, 1, 0, 1, 0, 1], range(6, 14)),
    ],
)
def test_an_interval_too_short_for_a_block_is_no_outage_and_a_long_silence_is(counts, silent):
    trace, before = read(blocks(*counts)), read(blocks(*counts), as_released=True)
    assert (trace.rates_bps == 0).nonzero()[0].tolist() == list(silent)
    assert trace.mean_bps == pytest.approx(before.mean_bps)
    assert (before.rates_bps == 0).sum() == counts.count(0)


def test_a_slow_senders_bursts_are_no_outages():
    trace = read(sample("3-slow-client.json"))
    assert trace.rates_bps.all()
    assert trace.rates_bps[5:] == pytest.approx([5e5] * 15, rel=0.3)  # once its buffer is full


def test_both_sums_of_an_old_test_both_ways_are_kept():
    total = '"sum": {{"start": 0, "end": 1, "bits_per_second": {}, "sender": {}}}'
    text = f'{{"intervals": [{{{total.format(4e6, "true")}, {total.format(6e7, "false")}}}]}}'
    readings = ({}, {"direction": "down"}, {"as_released": True})
    assert [read(text, **options).mean_bps for options in readings] == [4e6, 6e7, 6e7]


def test_a_stream_of_events_that_ends_with_its_whole_test_is_one_test():
    events = [json.loads(line) for line in sample("iperf3-json-stream").splitlines()]
    intervals = [event["data"] for event in events if event["event"] == "interval"]
    whole = json.dumps({"start": events[0]["data"], "intervals": intervals})
    assert figures(read(sample("iperf3-json-stream") + whole)) == (6, 4)


def test_nuttcp_gives_its_intervals_without_its_total():
    report = "  {} MB / {} sec = {} Mbps 0 retrans\n"
    text = report.format(0.5, "1.00", 4.1943) + report.format(0.5, "2.00", 2.0972)
    text += "  1.0 MB / 3.00 sec = 2.7962 Mbps 0 %TX 1 %RX 0 retrans 20.1 msRTT\n"
    assert figures(read(text)) == (3, 2.7962) == figures(read(text * 2, run="2"))
