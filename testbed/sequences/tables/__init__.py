"""Tables of frame times, IMU samples and true poses."""
