"""Images, from files and videos, and their times."""
