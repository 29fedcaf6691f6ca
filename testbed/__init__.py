"""Command line, settings, sequences, runners, scoring, reports and sweeps."""
