"""How many corners the tracker can afford. On a slow CPU it follows fewer, to keep every frame."""

LEAST_SHARE = 0.4  # fewer corners save hardly any more frames, and can break the map
_LATE_FRAMES = 1.0  # a frame that waited longer has the next one queued behind it
_CUT, _RECOVERY = 0.95, 0.004  # of the share, a frame: the one a factor, the other a step


class Effort:
    """A share of the usual number. It stays at one unless it is told of late frames."""

    def __init__(self) -> None:
        self.share = 1.0
        self.is_behind = False  # at the latest frame
        self._frames, self._total = 0, 0.0

    @property
    def mean_share(self) -> float:
        return self._total / self._frames if self._frames else 1.0

    def note(self, late_frames: float) -> None:
        """A frame starts this many frame periods after it was due; zero if it was waited for."""
        self.is_behind = late_frames > 0
        if late_frames > _LATE_FRAMES:
            self.share = max(self.share * _CUT, LEAST_SHARE)
        elif late_frames <= 0:
            self.share = min(self.share + _RECOVERY, 1.0)
        self._frames, self._total = self._frames + 1, self._total + self.share

    def of(self, count: int) -> int:
        return round(self.share * count)
