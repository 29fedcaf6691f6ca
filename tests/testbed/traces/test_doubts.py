"""A unit, a direction or a run is stated by the file, noted, or asked for: never just assumed."""

import json
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from testbed.commands.trace import app
from testbed.errors import InputError
from testbed.traces import files
from testbed.traces.formats import ReadOptions, parse_trace
from testbed.traces.store import resolve_trace

SAMPLES = Path(__file__).parent / "samples"
OBOE, GNETTRACK, LUMOS, RATES = (
    (SAMPLES / name).read_text()
    for name in ("oboe", "gnettrack-upload", "lumos5g-csv", "rates-only")
)
BOTH_WAYS = "Timestamp,DL_bitrate,UL_bitrate\n2025.03.01_12.00.00,9,7\n2025.03.01_12.00.01,9,7\n"
LONG = "time_s,direction,mbps\n0,UL,1\n0,DL,10\n1,UL,3\n1,DL,30\n"


def read(text, **columns):
    return parse_trace(text, "file", ReadOptions(**columns))


def figures(trace):
    return pytest.approx((trace.duration_s, trace.mean_bps / 1e6), rel=1e-3)


def table(times, header="time_s,mbps"):
    return header + "".join(f"\n{time},{mbps}" for mbps, time in enumerate(times, 1))


@pytest.mark.parametrize(
    ("name", "options", "seconds", "mbps"),
    [
        ("oboe", "--time-unit ms --rate-unit kbit/s", 2.49, 1.504),
        ("gnettrack-upload", "", 6, 4),
        ("gnettrack-upload", "--direction down", 6, 0.105),
        ("nyu-mets", "", 6, 4),
        ("nyu-mets", "--step 0.5", 3, 4),
        ("rates-only", "--step 5 --rate-unit B/s", 30, 4),
        ("lumos5g-csv", "--run 1", 6, 400),
        ("lumos5g-csv", "--run 2", 6, 800),
        ("units-in-cells", "", 3, 4),
    ],
)
def test_files_that_people_bring(name, options, seconds, mbps):
    done = CliRunner().invoke(app, ["show", str(SAMPLES / name), "--json", *options.split()])
    shown = json.loads(done.stdout)
    assert (shown["duration_s"], shown["mean_mbps"]) == pytest.approx((seconds, mbps), rel=1e-3)


@pytest.mark.parametrize(
    ("text", "columns", "message"),
    [
        (OBOE, {}, "pass --time-unit and --rate-unit"),
        (OBOE, {"time_unit": "ms"}, "pass --rate-unit"),
        (OBOE, {"rate_unit": "kbit/s"}, "pass --time-unit to"),
        ("1700000000000 900\n1700000001000 800\n", {}, "pass --rate-unit"),
        (RATES, {}, "pass --step and --rate-unit"),
        (RATES, {"rate_unit": "B/s"}, "without times; pass --step"),
        (RATES, {"step_s": 1}, "pass --rate-unit"),
        ("500000\n500000\n500000\n", {}, "may be rates"),
        ("1000\n1500\n1800\n", {}, "may be rates"),
        ("throughput\n1\n2\n3\n", {}, "pass --rate-unit"),
        ("4 Mbps\n6 Mbps\n", {}, "without times; pass --step"),
        ("4,Mbits/sec\n6\n2,Mbits/sec\n", {}, "line 2: .*no unit"),
        ("time_s,rate\n0,4 Mbps\n1,5 ms\n", {}, "line 3: .*'ms' is no unit for it"),
        (LUMOS, {}, "2 runs: 1, 2; pass --run"),
        (LUMOS, {"run": "3"}, "no run '3'; it has 1, 2"),
        ("t_s,device,mbps\n0,a,1\n0,b,5\n1,a,1\n1,b,5\n", {}, "2 runs: a, b"),
        (table([0, 1, 2, 0, 1, 2]), {}, "line 5: the time is earlier.*2 runs.*--run"),
        (table([50, 51, 52, 70, 60, 61, 62]), {}, "line 6: the time is earlier"),
        (table([0, 3, 2, 5, 4, 7, 6, 9]), {}, "line 4: the time is earlier"),
        (table([0, 1]), {"run": "2"}, "no run '2'"),
        (table([0, 1]), {"direction": "up"}, "does not tell directions apart"),
        (BOTH_WAYS, {}, "either direction.*--direction"),
        (LONG, {}, "mixes both directions; pass --direction"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_a_doubt_is_a_question_that_names_its_option(text, columns, message):
    with pytest.raises(InputError, match=message):
        read(text, **columns)


@pytest.mark.parametrize(
    ("text", "columns", "seconds", "mbps", "note"),
    [
        ("0 0\n1 900\n", {}, 1, 900, "states no units"),
        ("0 0\n1000 9\n", {"time_unit": "ms"}, 1, 9, "states no units"),
        ("4\n4\n4\n", {}, 0.004, 9, "read as Mahimahi's"),
        ("1000\n1500\n", {"time_unit": "ms"}, 1.5, 0.016, ""),
        ("4 Mbits/sec\n512 KBytes/sec\n", {}, 2, (4 + 4.194304) / 2, "iperf's usual 1 s"),
        ("rate (Mbit/s)\n1\n3\n", {"step_s": 2}, 4, 2, ""),
        ("n/a\n1\n3\n", {"step_s": 1, "rate_unit": "mbit"}, 2, 2, "'n/a' above the rates"),
        ("about 5\n1\n3\n", {"step_s": 1, "rate_unit": "mbit"}, 2, 2, "'about 5' above the"),
        ("1\n2\n\n3\n", {"step_s": 1, "rate_unit": "mbit"}, 3, 2, "line 3, take no time"),
        ("time,rate\n0 ms,500 kbit/s\n0.5s,1.5Mbps\n", {}, 1, 1, ""),
        ("0 s,1 Mbit/s\n2 s,3 Mbit/s\n", {}, 4, 2, ""),
        ("time_s,rate,unit\n0,500,kbps\n1,1.5,Mbps\n", {}, 2, 1, ""),
        (table([20250301120059, 20250301120100]), {}, 2, 1.5, ""),
        ("20250301120059 1\n20250301120100 2\n", {"rate_unit": "mbit"}, 1, 2, ""),
        (table([120058, 120059, 120100], "time,mbps"), {}, 3, 2, "hhmmss"),
        (table([120098, 120099, 120100], "time,mbps"), {}, 3, 2, "read as seconds"),
        ("time_s,country,mbps,plan\n0,us,1,50Mbps\n1,us,3,50Mbps\n", {}, 2, 2, "'country', 'plan'"),
        (BOTH_WAYS, {"direction": "up"}, 2, 0.007, "Not used: 'DL_bitrate'"),
        (GNETTRACK, {"direction": "down"}, 6, 0.105, "only acknowledgements"),
        (LONG, {"direction": "down"}, 2, 20, ""),
        ("t_s,ul_mbps,dl_mbps\n0,1,10\n1,3,30\n", {"direction": "up"}, 2, 2, "'dl_mbps'"),
        (table([0, 1, 2, 0, 1, 2]), {"run": "2"}, 3, 5, ""),
        ("t_s,device,mbps\n0,a,1\n0,b,5\n1,a,1\n1,b,5\n", {"run": "b"}, 2, 5, ""),
        ("t_s,run,mbps\n0,a,1\n1,a,1\n2,b,5\n3,b,5\n", {}, 4, 3, "are joined"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_what_is_read_and_what_is_said_of_it(text, columns, seconds, mbps, note):
    trace = read(text, **columns)
    assert figures(trace) == (seconds, mbps)
    assert note in " ".join(trace.notes) if note else not trace.notes


@pytest.mark.parametrize(
    ("times", "rates_mbps"),
    [
        ([0, 1, 2, 3, 2.5, 3.5, 4.5], [1, 2, 3, 4, 5, 6, 7]),  # set back for good
        ([0, 1, 2, 3, 2, 3, 4], [1, 2, 3, 4, 5, 6, 7]),
        ([0, 1, 2, 4, 3, 5, 6], [1, 2, 3, 5, 4, 6, 7]),  # two rows changed places
    ],
)
def test_a_clock_that_steps_back_a_little_loses_no_row(times, rates_mbps):
    trace = read(table(times))
    assert (trace.edges_s.tolist(), (trace.rates_bps / 1e6).tolist()) == ([*range(8)], rates_mbps)
    assert "steps back 1 time(s)" in trace.notes[0]
    assert "line 6" in trace.notes[0]


@pytest.mark.parametrize("apart_s", [0, 1e-4])
def test_rows_that_were_logged_late_go_back_into_their_gap(apart_s):
    text = table([0, 1, 2, *(6 - apart_s * late for late in (3, 2, 1, 0)), 7, 8])
    assert read(text).edges_s == pytest.approx(range(10))
    assert "logged late" in read(text).notes[0]
    assert read(text, as_released=True).rate_at(4.5) == 3e6


def test_a_log_of_intervals_keeps_its_bytes_when_its_clock_steps_back():
    clock_ms = [1000, 2000, 3000, 2400, 3400, 4400]
    trace = read("".join(f"{1453112088000 + ms} {ms} 51.0 3.7 125000 1000\n" for ms in clock_ms))
    assert (trace.format, figures(trace)) == ("ghent", (6, 1))


@pytest.fixture
def own_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("ADAPTSLAM_TRACES", str(tmp_path))
    return tmp_path


def tcp_with_server_output():
    text = (SAMPLES / "iperf3-udp-client").read_text()
    return text.replace("UDP", "TCP").replace("packets", "retransmits")


@pytest.mark.parametrize(
    ("text", "seconds", "mbps"),
    [
        ("0 0\n30 5\n60 7\n", 60, 6),
        (BOTH_WAYS, 2, 0.009),
        ("1000\n1500\n1800\n", 1.8, 0.02),
        (tcp_with_server_output(), 6, 50),
        # Plainly wrong before: acknowledgements, and the rate at which UDP was sent.
        (GNETTRACK, 6, 4),
        ((SAMPLES / "iperf3-udp-client").read_text(), 6, 4),
    ],
    ids=lambda value: str(value)[:12],
)
def test_a_stored_trace_keeps_its_reading_unless_that_was_wrong(own_folder, text, seconds, mbps):
    (own_folder / "old.trace").write_text(text)
    assert figures(resolve_trace("old")) == (seconds, mbps)


@pytest.mark.parametrize(
    ("text", "columns"), [(tcp_with_server_output(), {}), (LUMOS, {"run": "2"})], ids=["tcp", "run"]
)
def test_an_added_trace_reads_by_name_as_it_was_shown(own_folder, text, columns):
    (own_folder / "log.txt").write_text(text)
    _, _, shown = files.add(own_folder / "log.txt", "new", ReadOptions(**columns), force=False)
    assert np.array_equal(resolve_trace("new").rates_bps, shown.rates_bps)
