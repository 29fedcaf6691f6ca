"""ROS 1 and ROS 2 bags: their topics and messages."""
