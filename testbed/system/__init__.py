"""This process on its machine: folders, threads, signals, messages and usage."""
