"""Estimates the link, sets each window's budget D, and spends it."""
