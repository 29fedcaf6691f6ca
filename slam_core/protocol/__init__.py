"""What a device and the edge say to each other, as bytes."""
