"""The devices and the edge in one process, on a virtual clock."""
