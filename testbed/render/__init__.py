"""Images of a textured room along a motion, written as a sequence in the EuRoC layout."""
