"""Command line, settings, sequences, runners, scoring, reports and sweeps.

Nothing here is public: use the `adaptslam` command.
"""
