"""Keeps the devices of a shared map fused, and splits those that were merged wrongly."""
