"""Camera models, the IMU, and the rig that holds them."""
