"""`adaptslam ros`: a ROS 2 node that speaks DDS itself, and so needs no installation of ROS."""
