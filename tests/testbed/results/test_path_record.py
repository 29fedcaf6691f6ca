import pytest

from netem.link import LinkSettings
from netem.trace import BothWays, DelayTrace, Steps, Trace
from testbed.results.path_record import save_path_record
from testbed.results.run_files import Columns


def test_the_record_is_on_the_devices_clock_and_an_option_replaces_the_trace(tmp_path):
    (tmp_path / "link.csv").write_text("time_s,capacity_bps,delivered_bps\n0,1,1\n1,1,1\n")
    save_path_record(tmp_path, LinkSettings(Trace.constant(1e6)), 0)
    assert not (tmp_path / "path.csv").exists()
    delay, loss = Steps([0, 1, 2], [10, 30]), Steps.constant(0.5)
    recorded = DelayTrace("path", BothWays(delay, delay), BothWays(loss, loss))
    link = LinkSettings(Trace.constant(1e6), rtt_ms=None, loss=0.01, delay_trace=recorded)
    save_path_record(tmp_path, link, start_delay_s=1)
    record = Columns(tmp_path / "path.csv")
    assert record["rtt_ms"] == pytest.approx([60] * 10 + [20] * 10)
    assert {*record["up_loss"], *record["down_loss"]} == {0.01}
