"""What a run leaves: its folder, each side's files, and the summary."""
