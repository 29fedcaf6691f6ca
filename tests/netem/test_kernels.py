"""The link and the limits, on this machine's kernel and on Debian's under QEMU."""

import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest

from netem.emulated.measure import relative_error
from netem.link import LinkSecond
from tests.netem import kernel_checks
from tests.netem.qemu import guest
from tests.pauses import undisturbed

CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")


@pytest.fixture(scope="module", params=[pytest.param("here", marks=pytest.mark.root), "qemu"])
def results(request, unavailable, tmp_path_factory):
    if request.param == "here":
        return {"kernel": "here", **kernel_checks.check_all(use_netem=False, timed=undisturbed)}
    kernel = CACHE / "adaptslam" / "qemu-kernel"
    if not ((kernel / "vmlinuz").exists() and all(map(shutil.which, guest.TOOLS))):
        unavailable("needs qemu-system-x86, busybox-static, cpio and scripts/qemu_kernel.sh")
    return {"kernel": "qemu", **guest.run_checks(kernel, tmp_path_factory.mktemp("qemu"))}


def test_both_mechanisms_and_version_2_are_covered(results):
    if results["kernel"] == "qemu":
        assert (results["links"]["mechanism"], results["cpu_limit"]["version"]) == ("netem", 2)
    else:
        assert results["links"]["mechanism"] == "delay-line"


def test_round_trip_is_within_two_milliseconds(results):
    _, round_trips_ms = np.array(results["links"]["pings"]).T
    assert len(round_trips_ms) == 100
    assert min(round_trips_ms) >= 39.99
    assert np.median(round_trips_ms) <= 42


def test_loss_and_jitter_apply_in_both_directions_and_keep_the_order(results):
    sent_s, round_trips_ms = np.array(results["links"]["lossy_pings"]).T
    assert (np.diff(sent_s) > 0).all()
    # 0.8 squared of 300, to four standard deviations; loss one way would leave 240.
    assert 159 <= len(round_trips_ms) <= 225
    low, median, high = np.percentile(round_trips_ms, [16, 50, 84])
    assert median == pytest.approx(100, abs=6)
    assert 4 < (high - low) / 2 < 12  # 5 ms each way makes 7


def test_loss_comes_in_bursts_in_both_directions(results):
    for loss in results["links"]["bursts"]:  # 100 bursts each, to four standard deviations
        assert loss["measured"] == pytest.approx(0.2, abs=0.085)
        assert loss["mean_burst"] == pytest.approx(4, abs=1.4)


def test_the_link_follows_its_trace_and_closes_in_an_outage(results):
    seconds = [LinkSecond(*second) for second in results["links"]["seconds"]]
    assert relative_error(seconds) < 0.03
    assert seconds[1].capacity_bps == 0
    assert seconds[1].delivered_bps < 0.03 * seconds[0].delivered_bps


def test_a_busy_loop_gets_its_cpu_limit(results):
    cpu = results["cpu_limit"]
    assert cpu["used"] == pytest.approx(cpu["limit"], rel=0.05)
    assert cpu["counted"] == pytest.approx(cpu["used"], rel=0.1)
    assert cpu["throttled_share"] > 0.3


def test_the_memory_limit_kills_only_what_exceeds_it(results):
    under, over = results["memory_limit"]["under"], results["memory_limit"]["over"]
    assert (under["status"], under["oom_kills"]) == (0, 0)
    assert 24 <= under["peak_memory_mb"] < 48
    assert (over["status"], over["oom_kills"]) == (-signal.SIGKILL, 1)


def test_a_dead_owners_group_is_removed(results):
    assert results["orphaned_group"]["made"] > 0
    assert results["orphaned_group"]["left"] == 0
