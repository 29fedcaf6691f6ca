"""The unit that carries times from one machine to another.

python -m benchmarks.yardstick DATA/euroc/MH_05_clip
"""

import sys
import time
from pathlib import Path

import cv2


def yardstick_ms(sequence: Path, step: int = 1) -> float:
    """The mean time to detect and describe 1,000 ORB features on one thread.

    `sequence` is the MH_05 clip in EuRoC layout, and every `step`-th of its frames is timed.
    """
    paths = sorted(Path(sequence).glob("**/cam0/data/*.png"))[::step]
    if not paths:
        raise SystemExit(f"{sequence}: no images in cam0/data; give the folder of the MH_05 clip")
    threads = cv2.getNumThreads()
    cv2.setNumThreads(1)
    try:
        orb = cv2.ORB_create(1000)
        orb.detectAndCompute(cv2.imread(str(paths[0]), cv2.IMREAD_GRAYSCALE), None)
        total_s = 0.0
        for path in paths:
            image = cv2.imread(str(path), cv2.IMREAD_GRAYSCALE)
            start_s = time.perf_counter()
            orb.detectAndCompute(image, None)
            total_s += time.perf_counter() - start_s
    finally:
        cv2.setNumThreads(threads)
    return 1000 * total_s / len(paths)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        raise SystemExit(__doc__)
    print(f"{yardstick_ms(Path(sys.argv[1])):.2f} ms")
