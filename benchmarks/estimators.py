"""Median error of each measuring estimator, over whole traces in the simulated link.

    python -m benchmarks.estimators foot1 foot3 foot5

The load is four keyframes of 20 kB a second, from a stand-in for the SLAM.
"""

import statistics
import sys

from slam_device.uplink.estimators import MEASURING_ESTIMATORS
from testbed.traces.store import resolve_trace
from tests.fake_slam import estimate_errors, simulate


def main() -> None:
    print("trace  scale  rtt_ms  " + "  ".join(MEASURING_ESTIMATORS))
    for name in sys.argv[1:]:
        for scale in (1, 0.03):
            trace = resolve_trace(name).scaled(scale)
            for rtt_ms in (0, 40):
                errors = []
                for estimator in MEASURING_ESTIMATORS:
                    run = simulate(
                        trace, trace.duration_s, estimator=estimator, link={"rtt_ms": rtt_ms}
                    )
                    errors.append(statistics.median(estimate_errors(run.devices[0].device, trace)))
                print(trace.name, scale, rtt_ms, *(f"{error:.1%}" for error in errors), sep="  ")


if __name__ == "__main__":
    main()
