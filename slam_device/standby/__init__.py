"""What `--offload auto` adds to a device, so that it can close loops while the edge cannot."""
