"""A thin client: plays a sequence in the EuRoC layout, sends JPEG images, and gets poses back.

It writes live.tum, and prints the time from capture to pose. While three frames, or as many as its
argument says, await their answer, it drops new ones.
"""

import os
import statistics
import struct
import sys
import time
from pathlib import Path

import cv2
import zmq

PORT, QUALITY, PATIENCE_S = 6000, 90, 60


def frames():
    folder = Path(os.environ["ADAPTSLAM_SEQUENCE"], "mav0", "cam0")
    lines = (folder / "data.csv").read_text().splitlines()
    rows = [line.split(",") for line in lines if line[:1].isdigit()]
    rows = [(int(stamp_ns) / 1e9, folder / "data" / name.strip()) for stamp_ns, name in rows]
    rows = [(stamp_s, str(path)) for stamp_s, path in rows if path.is_file()]
    rows = rows[int(os.environ["ADAPTSLAM_START_FRAME"]) :]
    return rows[: int(os.environ["ADAPTSLAM_FRAMES"] or len(rows))]


def main(most_in_flight=3):
    socket = zmq.Context().socket(zmq.PAIR)
    socket.connect(f"tcp://{os.environ['ADAPTSLAM_EDGE']}:{PORT}")
    sequence, captured_s, latencies_s, poses = frames(), [], [], []

    def receive(wait_s):
        if has_answer := socket.poll(1000 * max(wait_s, 0)):
            poses.append(socket.recv_string())
            latencies_s.append(time.monotonic() - captured_s.pop(0))
        return has_answer

    offset_s = time.monotonic() - sequence[0][0]
    for stamp_s, path in sequence:
        image = cv2.imread(path, cv2.IMREAD_GRAYSCALE)
        while receive(stamp_s + offset_s - time.monotonic()):
            pass
        if len(captured_s) < most_in_flight:
            jpeg = cv2.imencode(".jpg", image, [cv2.IMWRITE_JPEG_QUALITY, QUALITY])[1]
            socket.send(struct.pack("<d", stamp_s) + jpeg.tobytes())
            captured_s.append(stamp_s + offset_s)
    while captured_s and receive(PATIENCE_S):
        pass
    Path(os.environ["ADAPTSLAM_OUT"], "live.tum").write_text("".join(poses))
    print(f"{len(latencies_s)} of {len(sequence)} frames were answered")
    print(f"median capture to pose: {1000 * statistics.median(latencies_s):.1f} ms")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
