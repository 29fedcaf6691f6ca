"""Dataset layouts. Each module has `matches(path)` and `read(path, request)`."""
