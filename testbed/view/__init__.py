"""Shows a run in Rerun, while it goes or afterwards, from the files in its folder."""
