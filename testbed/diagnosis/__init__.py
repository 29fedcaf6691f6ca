"""Tells, without ground truth, why a run went wrong."""
