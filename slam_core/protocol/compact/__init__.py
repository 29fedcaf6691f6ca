"""`--encoding compact`: keyframes, IMU samples and corrections in few bytes.

Every decoder checks what it reads, and raises `MessageError` and nothing else on bad bytes.
"""

ABILITY = "compact"  # a hello with this word opens a compact stream
