"""Prints where a webcam is: python examples/webcam.py CALIBRATION [CAMERA [EDGE]]"""

import sys
import time

import cv2

import adaptslam

calibration = sys.argv[1]
source = sys.argv[2] if len(sys.argv) > 2 else "0"  # an index, a device or a stream's address
edge = sys.argv[3] if len(sys.argv) > 3 else None  # HOST:PORT of `adaptslam edge`

with adaptslam.Session(calibration, edge=edge) as session:
    camera = cv2.VideoCapture(int(source) if source.isdecimal() else source)
    try:
        while (image := camera.read()[1]) is not None:
            pose = session.track(time.monotonic(), image)
            position = "" if pose.matrix is None else pose.matrix[:3, 3].round(3)
            print(pose.state, position, flush=True)
    except KeyboardInterrupt:
        pass

print(len(session.trajectory().times_s), "poses and", len(session.points()), "points")
