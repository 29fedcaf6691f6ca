"""The built-in uplink policies. They see and answer only what `uplink/policy.py` offers to all."""
