"""An atlas as plain arrays: a map for others to use, or all that a restarted edge needs."""
