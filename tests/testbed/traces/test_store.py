import gzip
import hashlib
import io
import json
import subprocess
import sys
import threading
import zipfile
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from testbed.errors import InputError, RunError
from testbed.traces import download, store
from testbed.traces.store import resolve_trace
from tests.pauses import undisturbed

LOG = "1453112088500 500 51.04 3.72 250000 500\n1453112090500 2500 51.04 3.72 500000 2000\n"


@pytest.fixture(autouse=True)
def server(tmp_path, monkeypatch):
    """Empty folders, and a server on loopback in place of the publisher's."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            server.requests += 1
            server.path = self.path
            self.send_response(200 if server.archive else 404)
            self.end_headers()
            self.wfile.write(server.archive)

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.archive = 0, b""
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        monkeypatch.setenv("ADAPTSLAM_GHENT_URL", f"http://127.0.0.1:{server.server_port}/logs.zip")
        monkeypatch.setenv("ADAPTSLAM_MAHIMAHI_URL", f"http://127.0.0.1:{server.server_port}/up/")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
        monkeypatch.setenv("ADAPTSLAM_TRACES", str(tmp_path / "mine"))
        monkeypatch.setattr(store, "_CHECKOUT", tmp_path)
        monkeypatch.chdir(tmp_path)
        yield server
        server.shutdown()


def put(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)


def expect(data, monkeypatch):
    """Make this the content that every download must have."""
    sha256 = hashlib.sha256(data).hexdigest()
    downloads = [replace(each, sha256=sha256) for each in download.DOWNLOADS]
    monkeypatch.setattr("testbed.traces.download.DOWNLOADS", downloads)


def adaptslam(*arguments):
    argv = [sys.executable, "-m", "testbed", *map(str, arguments)]
    return subprocess.run(argv, capture_output=True, text=True, timeout=120)


def trace(*arguments):
    done = adaptslam("trace", *arguments, "--json")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.parametrize(
    ("text", "rate_bps"), [("40mbit", 4e7), ("1.5 Mbit/s", 1.5e6), ("500kbps", 5e5), ("1MB/s", 8e6)]
)
def test_constants(text, rate_bps):
    assert resolve_trace(text).rate_at(1234) == rate_bps


def test_the_default_is_named_as_generated_and_too_slow_for_every_keyframe():
    default = resolve_trace(store.DEFAULT_TRACE)
    assert "generated" in default.name
    assert 1e5 < default.mean_between(0, 20) < 3 * 8 * 20_000


def test_folders_are_searched_in_order_before_any_download(tmp_path, server):
    files = ["cache/adaptslam/traces/report_foot_0001.log", "mine/foot1.txt", "traces/4g/foot1"]
    for mbps, file in enumerate(files, 1):
        put(tmp_path / file, f"0 0\n1 {mbps}\n")
        assert resolve_trace("foot1").mean_bps == mbps * 1e6
    assert server.requests == 0


def test_names_that_fit_two_files_or_none_are_refused(tmp_path):
    put(tmp_path / "traces/lte.up", "1\n")
    put(tmp_path / "traces/lte.down", "2\n")
    assert resolve_trace("lte.down").mean_bps == 6e6
    refusals = {"lte": "lte.down or lte.up", "fot1": "mean foot1", "40": "unit", "0mbit": "least"}
    for name, message in (refusals | {"a/b": "does not exist", "traces": "is a folder"}).items():
        with pytest.raises(InputError, match=message):
            resolve_trace(name)


def test_a_missing_ghent_trace_is_downloaded_once(server, monkeypatch, tmp_path):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        archive.writestr("report_foot_0003.log", LOG)
    server.archive = packed.getvalue()
    with pytest.raises(RunError, match="SHA-256"):
        resolve_trace("foot3")
    assert not list(tmp_path.rglob("*.log"))
    expect(server.archive, monkeypatch)
    assert [resolve_trace("foot3").duration_s for _ in range(2)] == [2.5, 2.5]
    assert server.requests == 2


def test_an_uplink_is_downloaded_once_by_either_name(server, monkeypatch, tmp_path):
    server.archive = b"2\n4\n"
    with pytest.raises(RunError, match="SHA-256"):
        resolve_trace("Verizon-EVDO-driving.up")
    assert not list(tmp_path.rglob("*.up"))
    expect(server.archive, monkeypatch)
    for name in ("Verizon-EVDO-driving", "Verizon-EVDO-driving.up"):
        assert resolve_trace(name).mean_bps == 6e6
    assert (server.requests, server.path) == (2, "/up/Verizon-EVDO-driving.up")
    store.fetch(["uplinks"], [])
    assert (server.requests, len(list(tmp_path.rglob("*.up")))) == (6, 5)


def test_a_download_does_not_hide_an_added_trace_of_its_name(tmp_path):
    put(tmp_path / "mine/Verizon-LTE-short.trace", "0 0\n1 3\n")
    put(tmp_path / "mine/Verizon-LTE-short.up", "1\n")
    assert resolve_trace("Verizon-LTE-short").mean_bps == 3e6


def test_the_published_uplinks_pass_their_hashes_and_a_downlink_does_not(shared, server):
    copies = sorted((shared / "traces/mahimahi").glob("*.up"))
    fetched = trace("fetch", "uplinks", *(word for copy in copies for word in ("--archive", copy)))
    assert fetched["traces"] == [copy.stem for copy in copies]
    assert ("Winstein" in fetched["credit"], server.requests) == (True, 0)
    with pytest.raises(RunError, match="SHA-256"):
        store.fetch([], [shared / "traces/mahimahi/Verizon-LTE-short.down"])


@pytest.mark.parametrize(("size", "cause"), [(0, "Not Found"), ((4 << 20) + 1, "limit of 4 MiB")])
def test_a_failed_download_says_how_to_do_without(server, size, cause):
    server.archive = bytes(size)
    with pytest.raises(RunError, match=f"{cause}.*--archive"):
        resolve_trace("foot1")


@pytest.mark.parametrize("from_file", [False, True])
def test_the_published_archive_passes_its_hash(shared, server, from_file):
    archive = shared / "traces/ghent/logs_all.zip"
    server.archive = archive.read_bytes()
    assert len(trace("fetch", *(["--archive", archive] * from_file))["traces"]) == 40
    shown = trace("show", "foot3")
    assert (shown["format"], round(shown["mean_mbps"], 2)) == ("ghent", 31.68)
    assert shown["outage_s"] == pytest.approx(8.0, abs=0.01)
    assert server.requests == (not from_file)


def test_list_shows_dropped_files_and_why_one_is_unreadable(tmp_path):
    put(tmp_path / "traces/broken.csv", "0,1\n1,x\n")
    put(tmp_path / "traces/README.md", "notes")
    (tmp_path / "traces/walk.log.gz").write_bytes(gzip.compress(LOG.encode()))
    listed = {entry["name"]: entry for entry in trace("list")["traces"]}
    assert listed["walk"]["mean_mbps"] == 2.4
    assert "line 2" in listed["broken"]["error"]
    assert not any("README" in name for name in listed)


def test_add_keeps_the_columns_and_never_replaces_silently(tmp_path):
    put(tmp_path / "lab.csv", "when,speed\n0,1000\n500,3000\n")
    refused = adaptslam("trace", "add", "lab.csv")
    assert (refused.returncode, "--rate-column" in refused.stderr) == (2, True)
    options = ["lab.csv", "--time-column", "when", "--time-unit", "ms"]
    options += ["--rate-column", "2", "--rate-unit", "kbit/s"]
    assert trace("add", *options)["name"] == "lab"
    assert (resolve_trace("lab").duration_s, resolve_trace("lab").mean_bps) == (1, 2e6)
    for name in ("lab", "../out", "40mbit"):
        assert adaptslam("trace", "add", *options, "--name", name).returncode == 2
    trace("add", *options[:-1], "Mbit/s", "--force")
    assert resolve_trace("lab").mean_bps == 2e9


def test_convert_to_mahimahi_and_back(tmp_path):
    put(tmp_path / "walk.log", LOG)
    trace("convert", "walk.log", "walk.up")
    lines = (tmp_path / "walk.up").read_text().split()
    assert (len(lines), lines[:2], lines[-1]) == (500, ["3", "6"], "2500")
    assert adaptslam("trace", "convert", "40mbit", "walk.up").returncode == 2
    trace("convert", "walk.up", "back.csv")
    assert resolve_trace("back.csv").mean_between(0.5, 2.5) == pytest.approx(2e6, rel=0.005)


def test_show_plots_a_name_as_text(tmp_path):
    put(tmp_path / r"$\bad{$[red].log", LOG)
    shown = adaptslam("trace", "show", r"$\bad{$[red].log", "--plot", "plot.svg")
    assert r"$\bad{$[red].log" in shown.stdout
    assert "2.4 Mbit/s" in shown.stdout
    assert r"$\bad{$[red].log" in (tmp_path / "plot.svg").read_text()


@pytest.mark.root
@pytest.mark.parametrize(
    ("file", "offset_s", "bound"),
    [("ghent/report_foot_0003.log", 0, 0.01), ("mahimahi/ATT-LTE-driving-2016.up", 2, 0.03)],
)
def test_verify_follows_real_traces_across_an_outage(shared, file, offset_s, bound):
    options = ("--seconds", 8, "--trace-offset", offset_s)
    result = undisturbed(lambda: trace("verify", shared / "traces" / file, *options))
    assert min(result["intended_bits"]) < 0.3 * max(result["intended_bits"])
    assert 0 < result["relative_error"] <= bound


@pytest.mark.root
def test_doctor_finds_everything_here():
    done = adaptslam("doctor", "--json")
    checks = {check["name"]: check["ok"] for check in json.loads(done.stdout)["checks"]}
    assert checks.keys() >= {"mnexec", "sch_tbf", "delay and loss", "a trial link", "cpu limit"}
    assert all(checks.values())
    assert done.returncode == 0
