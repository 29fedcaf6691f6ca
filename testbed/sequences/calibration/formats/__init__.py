"""One module for each family of tools. Each has `matches(document)` and `read(document)`."""
