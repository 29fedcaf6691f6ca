"""The kit that all reports share, and the report of one run."""
