"""Recognises places, verifies loops and closes them."""
