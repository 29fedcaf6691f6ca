"""The runners, which give the device and the edge their frames, messages and time."""
