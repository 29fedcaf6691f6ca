"""What users ask for: the settings of a run, and the problems of `adaptslam select`."""
