"""CPU and memory limits, and the removal of those that a killed run left."""
