"""Where each kind of recording keeps its parts."""
