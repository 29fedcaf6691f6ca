import gzip
import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from netem.trace import Trace
from testbed.errors import InputError
from testbed.text.files import decode
from testbed.traces import files
from testbed.traces.formats import ReadOptions, mahimahi, parse_trace, read_trace

GHENT = "1453112088500 500 51.04 3.72 250000 500\n1453112090500 2500 51.04 3.72 500000 2000\n"
IPERF3 = {
    "intervals": [
        {"sum": {"start": 0, "end": 1, "bits_per_second": 9e6, "omitted": True}},
        {"sum": {"start": 0, "end": 0.5, "bits_per_second": 4e6}},
        {"sum": {"start": 0.5, "end": 2.5, "bits_per_second": 2e6}},
    ]
}
SABRE = [{"duration_ms": 500, "bandwidth_kbps": 4000}, {"duration_ms": 2000, "bandwidth_kbps": 2e3}]
# Each is half a second at 4 Mbit/s, and then two seconds at 2 Mbit/s.
SAME_TRACE = [
    ("ghent", GHENT),
    ("hsdpa", "1284365019 332305 59.9 10.8 250000 500\n1284365021 334305 59.9 10.8 500000 2000"),
    ("two-column", "10 99\n10.5 4\n12.5 2\n"),
    ("sabre", json.dumps(SABRE)),
    ("iperf3", json.dumps(IPERF3)),
    ("csv", "_start,_end,bits_per_second,Throughput\n2,2.5,4e6,4\n2.5,4.5,2e6,2\n2.5,4.5,2e6,2"),
    ("csv", "duration_ms,bandwidth_kbps\n500,4000\n2000,2000\n"),
]


def read(text, **columns):
    return parse_trace(text, "file", ReadOptions(**columns))


def shape(trace):
    return np.round(trace.edges_s, 9).tolist(), np.round(trace.rates_bps, 3).tolist()


@pytest.mark.parametrize(("format", "text"), SAME_TRACE)
def test_each_format_has_its_own_units_and_interval_rule(format, text):
    trace = read(text)
    assert (trace.format, shape(trace)) == (format, ([0, 0.5, 2.5], [4e6, 2e6]))


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("time_s,rate_mbps\n0,8\n2,16\n", {}),
        ("time,rtt_ms,rateMbps\n0,5,8\n2,5,16\n", {}),
        ("Rate (kbit/s);Time [ms]\n8000,0;100\n16000,0;2100\n", {}),
        ("t,MB/s\n1700000000000,1\n1700000002000,2\n", {}),
        ("time_s,rate_mbps,run\ns,-\n0,8,a\n2,16,a\n", {}),
        ("Time,Rate\ns,Mbit/s\n0,8\n2,16\n", {}),
        ("date,BW_MBPS\n2024-01-31T23:59:59Z,8\n2024-02-01 01:00:01+01:00,16\n", {}),
        ("time,bytes_per_second\n23:59:59,1e6\n0:00:01,2e6\n", {}),
        ("time_s,up_mbps,down_mbps\n0,8,1\n2,16,1\n", {"rate": "UP_mbps"}),
        ("a,b\n0,8\n2000,16\n", {"time": "a", "rate": "b", "time_unit": "ms", "rate_unit": "mbit"}),
        ("x 8 0\nx 16 2\n", {"time": "3", "rate": "2", "rate_unit": "Mbit/s"}),
        ("time_s,mbps\n0,1\n2,8\n4,16\n", {"time_marks": "end"}),
        ("0 8000\n2 16000\n", {"rate_unit": "kbps", "time_marks": "start"}),
    ],
)
def test_any_table_with_a_time_and_a_rate(text, columns):
    assert shape(read(text, **columns)) == ([0, 2, 4], [8e6, 16e6])


def test_ucc_takes_the_downlink_averages_repeats_and_holds_through_skips():
    rows = [("58", 1000), ("58", 3000), ("59", 4000)]
    text = "Timestamp,DL_bitrate,UL_bitrate\n2017.11.30_11.59.55,500,7\n2017.11.30_11.59.56,0,7\n"
    trace = read(text + "".join(f"2017.11.30_11.59.{s},{rate},7\n" for s, rate in rows))
    assert (trace.format, shape(trace)) == ("ucc", ([0, 1, 3, 4, 5], [5e5, 0, 2e6, 4e6]))
    assert "Averaged 1 row" in trace.notes[1]
    assert "1 gap" in trace.notes[2]


@pytest.mark.parametrize("text", ["0\n1\n4\n4\n5\n", "A title\n\n0\n1\n 4\n4\n\n5"])
def test_mahimahi_counts_repeats_and_ends_at_its_last_line(text):
    assert shape(read(text)) == ([0, 0.001, 0.003, 0.004, 0.005], [24e6, 0, 24e6, 12e6])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "holds no rows"),
        ("time_s,mbps\n", "holds no rows"),
        ("run,time_s,mbps\na,0,1\na,1,2\na,2,2\nTotal,3,5\n", "line 5: 'Total' begins a summary"),
        ('// a walk\n[{"duration_ms": 1, "bandwidth_kbps": 1}]', "line 1: is not JSON"),
        ("time,rate\n0,1\n1,2\n", "'rate'.* has no unit; pass --rate-unit"),
        ("time,Mbit\n0,1\n1,2\n", "no column is named like a rate"),
        ("time,mbps\n0,1\n100,2\n", "steps by 100; pass --time-unit"),
        ("time_s,lte_mbps,wifi_mbps\n0,1,1\n1,2,2\n", "could be .*lte_mbps.* or .*wifi_mbps"),
        ("time,mbps\n01/02/2024 10:00:00,1\n01/02/2024 10:00:01,2\n", "line 2: .* not a time"),
        ("time_s,mbps\n0,1\n1,2,5\n2,3\n", "line 3: expected 2 values, found 3"),
        ("time_s,mbps\n0,1\n1,\n2,3\n", "line 3: .*mbps.* is empty"),
        ("start_s,end_s,mbps\n0,2,1\n1,3,1\n", "line 3: its interval overlaps"),
        ("0 1\n2 2\n1 3\n", "line 3: the time is earlier"),
        ("0 1\n1 -2\n", "line 2: the rate is negative"),
        ("0 0\n1 0\n", "every rate is zero"),
        ("0 1\n1000 2\n", "unlikely to be seconds"),
        ("0 5000000\n1 6000000\n", "unlikely to be Mbit/s"),
        ("1 2 3\n4 5 6\n", "no known format"),
        ("30\n28\n35\n", "line 2: .* Mahimahi"),
        ("1.5\n2.5\n", "line 1: .* Mahimahi"),
        (GHENT + "1453112091500 3500 51.04 3.72 5000\n", "line 3: expected 6 values"),
        (GHENT.replace("250000", "250.001"), "line 1: .* whole numbers"),
        ('[{"duration_ms": 1, "bandwidth_kbps": 1}, {"duration_ms": 1}]', "period 2: 'bandwidth"),
        ('{"intervals": [], "error": "unable to connect"}', "unable to connect"),
        ('[\n{"duration_ms": 1,\n', "line 3: is not JSON"),
        ("[" * 100_000, "nested too deeply"),
    ],
    ids=lambda value: value[:24],
)
def test_what_is_malformed_or_ambiguous_is_refused_with_its_cause(text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_an_oversized_trace_is_refused(tmp_path):
    with open(tmp_path / "big", "wb") as file:
        file.truncate(65 << 20)
    with pytest.raises(InputError, match="limit of 64 MiB"):
        read_trace(tmp_path / "big")


ROWS = st.lists(st.tuples(st.integers(5, 3000), st.integers(0, 10**6)), min_size=2, max_size=12)


@given(
    rows=ROWS,
    marks=st.sampled_from([(" ", "."), ("\t", "."), (",", "."), (";", ","), ("  ", ",")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    line_end=st.sampled_from(["\n", "\r\n", "\n\n"]),
    title=st.sampled_from(["", "Mesuré à pied\n", "# 4G, run 2\n\n"]),
    pack=st.sampled_from([bytes, gzip.compress]),
)
def test_a_log_is_the_same_however_it_was_saved(rows, marks, encoding, line_end, title, pack):
    lengths_ms, counts = np.array([(1000, 5), *rows]).T
    lines = [
        marks[0].join(map(str, [1453112088291 + end_ms, end_ms, 51.0439, 3.7217, count, length_ms]))
        for end_ms, count, length_ms in zip(np.cumsum(lengths_ms), counts, lengths_ms, strict=True)
    ]
    text = title + line_end.join(lines).replace(".", marks[1])
    trace = read(decode(pack(text.encode(encoding)), "file", code_page=True))
    assert np.diff(trace.edges_s) == pytest.approx(lengths_ms / 1e3)
    assert trace.rates_bps == pytest.approx(8e3 * counts / lengths_ms)


@given(ROWS)
def test_written_traces_read_back(rows):
    lengths_ms, rates_bps = np.array([*rows, (1000, 10**6)], float).T
    trace = Trace("drawn", np.cumsum([0, *lengths_ms]) / 1e3, rates_bps)
    assert shape(read("".join(files.csv_lines(trace)))) == shape(trace)
    opportunities = read("".join(mahimahi.write(trace)))
    assert opportunities.duration_s == pytest.approx(trace.duration_s)
    for edge_s in trace.edges_s:
        assert abs(opportunities.bits_until(edge_s) - trace.bits_until(edge_s)) <= 12_000 + 1


PIECES = [*'\n\n,; \t"#-.019[]{}:', "e308", "e-320", "nan", "9" * 30, "time", "mbps", "null"]
PIECES += [" s", "Mbits/sec", "0.0-1.0", "true", "[SUM]", "Server output:", "Server JSON output:"]
SAMPLES = sorted((Path(__file__).parent / "samples").rglob("*-*"))


@settings(max_examples=600)
@given(
    st.sampled_from(
        [text for _, text in SAME_TRACE]
        + ["1\n2\n3\n", "t_s,bps,rtt_ms,loss\n0,1,2,0\n1,1,3,.1\n", "t,bps\n10:00:00,1\n10:00:01,1"]
    )
    | st.sampled_from(SAMPLES).map(Path.read_text),
    st.lists(
        st.tuples(st.integers(0, 4000), st.integers(0, 6), st.sampled_from(PIECES)), max_size=4
    ),
)
@example("0 1\n1e308 1e308\n-1e308 1\n", [])
@pytest.mark.filterwarnings("error")
def test_a_damaged_file_gives_a_sound_trace_or_an_input_error(text, edits):
    for place, removed, piece in edits:
        place %= len(text)
        text = text[:place] + piece + text[place + removed :]
    try:
        trace = read(text)
    except InputError as error:
        assert str(error).startswith("file")
    else:
        assert 0 < (trace.mean_bps if isinstance(trace, Trace) else trace.mean_rtt_ms + 1) < np.inf
        assert 0 < trace.duration_s < np.inf


@pytest.mark.parametrize(
    ("file", "format", "duration_s", "mean_mbps"),
    [
        ("ghent/report_foot_0001.log", "ghent", 402.709, 41.586),
        ("ghent/report_foot_0003.log", "ghent", 528.790, 31.681),
        ("ghent/report_foot_0005.log", "ghent", 175.635, 30.009),
        ("sabre/report_foot_0005.json", "sabre", 175.635, 30.008),
        ("hsdpa/report.2010-09-13_1003CEST.log", "hsdpa", 195.561, 1.4484),
        ("mahimahi/ATT-LTE-driving-2016.up", "mahimahi", 120.002, 19101 * 0.012 / 120.002),
        ("mahimahi/Verizon-LTE-short.up", "mahimahi", 140, 69367 * 0.012 / 140),
        ("two-column/norway_bus_1", "two-column", 154.76, 2.9116),
        ("two-column/5g_trace_9_walking", "two-column", 748, 588.36),
        ("ucc/A_2017.11.30_11.59.09.csv", "ucc", 684, 0.98843),
        ("iperf3/tcp-download.json", "iperf3", 30.015, 467.60),
        ("csv/S20UPM-run20070-iPerf.csv", "csv", 1086, 25.560),
    ],
)
def test_published_traces(shared, file, format, duration_s, mean_mbps):
    trace = read_trace(shared / "traces" / file)
    assert trace.format == format
    assert (trace.duration_s, trace.mean_bps / 1e6) == pytest.approx((duration_s, mean_mbps), 1e-4)


def test_every_ghent_log_carries_exactly_its_bytes(shared):
    with zipfile.ZipFile(shared / "traces/ghent/logs_all.zip") as logs:
        for name in logs.namelist():
            trace, columns = read(logs.read(name).decode()), np.loadtxt(logs.open(name)).T
            assert trace.bits_until(trace.duration_s) == pytest.approx(8 * columns[4].sum())
            assert trace.duration_s == pytest.approx(columns[5].sum() / 1e3)
