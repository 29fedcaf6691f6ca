"""Median error of the default estimator, and what its budgets deliver, in the simulated link.

    python -m benchmarks.estimators foot1 foot3 FILE RATE_FILE+DELAY_FILE

The load is four keyframes a second for 90 s, from a stand-in for the SLAM, in each encoding. A
trace that records no delay gets a round trip of 40 ms. The edge takes its time to read a message.
"""

import statistics
import sys

from slam_device.uplink.chunks import HEARTBEAT_BITS
from testbed.runners.sim.machine import Machine
from testbed.settings.profile import load_profile
from testbed.traces.store import resolve_delay_trace, resolve_trace
from tests.fake_slam import delivered, estimate_errors, fake_simulation

SECONDS = 90


def main() -> None:
    print(f"{'trace':36}encoding  error  no budget  keyframes  upload_ms  padding")
    for name in sys.argv[1:]:
        rate, _, delay = name.partition("+")
        trace, delays = resolve_trace(rate), resolve_delay_trace(delay) if delay else None
        rtt_ms = None if delays or trace.delay_trace else 40
        link = {"rtt_ms": rtt_ms, "loss": None, "delay_trace": delays}
        for encoding in ("plain", "compact"):
            run = fake_simulation(trace, SECONDS, link=link, encoding=encoding)
            run.edge.machine = Machine(load_profile("reference"))
            run.run(lambda: True)
            device = run.devices[0].device
            windows, records = device.uplink.windows, device.uplink.backlog.records
            arrived = [records[key] for key in delivered(device)]
            upload_s = statistics.median(one.arrived_edge_clock_s - one.sent_s for one in arrived)
            padding = sum(w.probe_bits for w in windows) / sum(w.sent_bits for w in windows)
            print(
                f"{(delays or trace).name:36.35}{encoding:8}",
                f"{statistics.median(estimate_errors(device, trace)):6.1%}",
                f"{statistics.fmean(w.budget_bits <= HEARTBEAT_BITS for w in windows):10.1%}",
                f"{len(arrived):10}{1e3 * upload_s:11.0f}{padding:9.1%}",
            )


if __name__ == "__main__":
    main()
