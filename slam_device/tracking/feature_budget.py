"""The feature budget: on a slow CPU the tracker follows fewer corners, to keep every frame."""

MIN_SHARE = 0.4  # fewer corners save hardly any more frames, and can break the map
_LATE_FRAMES = 1.0  # a frame that waited longer has the next one queued behind it
_DECREASE = 0.95  # the factor on the share after a late frame
_INCREASE = 0.004  # added to it after a punctual one


class FeatureBudget:
    """The share of the usual number of corners, by additive increase, multiplicative decrease."""

    def __init__(self) -> None:
        self.share = 1.0
        self.is_behind = False  # at the latest frame
        self._frames = 0
        self._total = 0.0

    @property
    def mean_share(self) -> float:
        return self._total / self._frames if self._frames else 1.0

    def update(self, late_frames: float) -> None:
        """Adapt to a frame that started this many frame periods late; zero if it was on time."""
        self.is_behind = late_frames > 0
        if late_frames > _LATE_FRAMES:
            self.share = max(self.share * _DECREASE, MIN_SHARE)
        elif late_frames <= 0:
            self.share = min(self.share + _INCREASE, 1.0)
        self._frames = self._frames + 1
        self._total = self._total + self.share

    def scaled(self, count: int) -> int:
        return round(self.share * count)
