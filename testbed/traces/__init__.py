"""Bandwidth traces as users have them: reading, naming, fetching, showing and verifying."""
