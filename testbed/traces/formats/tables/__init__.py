"""Traces in rows and columns."""
