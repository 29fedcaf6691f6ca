"""The paper's score of a map, and the searches for the sets that raise it most."""
