"""ORB-SLAM3 beside AdaptSLAM, on the same frames and by the same scores."""
