"""`final` ATE under `sim` at 100 Mbit/s, over several seeds.

python -m benchmarks.accuracy SEQUENCE... [--sensor mono-inertial] [--seeds 5] [--instant]
"""

import argparse
from pathlib import Path
from statistics import median

from benchmarks.runs import INSTANT_SIM, print_header, print_row, run


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sequences", nargs="+", type=Path)
    parser.add_argument("--sensor", default="mono")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--instant", action="store_true", help="computing takes no time")
    arguments = parser.parse_args()
    network = INSTANT_SIM if arguments.instant else ("--network", "sim")
    print_header(
        "Sequence",
        "Sensor",
        "Median ATE, m",
        "Worst",
        "Each seed",
        "Tracked",
        "Before the map",
        "Loops",
    )
    for sequence in arguments.sequences:
        options = (*network, "--trace", "100mbit", "--sensor", arguments.sensor)
        runs = [run(sequence, *options, "--seed", seed) for seed in range(arguments.seeds)]
        devices = [each["devices"][0] for each in runs]
        errors = [device["ate_m"]["final"] for device in devices]
        print_row(
            sequence.name,
            arguments.sensor,
            f"{median(errors):.4f}",
            f"{max(errors):.4f}",
            ", ".join(f"{error:.4f}" for error in errors),
            f"{median(each['tracked_frames'] / each['frames'] for each in devices):.1%}",
            f"{median(each['slam']['frames_before_map'] / each['frames'] for each in devices):.1%}",
            ", ".join(str(device["loops_closed"]) for device in devices),
        )


if __name__ == "__main__":
    main()
