"""The link in real time: Mininet hosts, kernel queues, and the replay of a trace onto them."""
