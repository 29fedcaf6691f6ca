"""A camera frame with its image pyramid."""

from dataclasses import dataclass

from slam_core.arrays import Array


@dataclass(frozen=True)
class Frame:
    time_s: float
    pyramid: list[Array]
    second: Array | None = None  # the right image, or depth in metres

    @property
    def image(self) -> Array:
        return self.pyramid[0]
