"""A list of records whose oldest can be released from memory once they have been saved."""

from collections.abc import Sequence
from typing import TypeVar, overload

_Record = TypeVar("_Record")


class Log(Sequence[_Record]):
    """Its length and indices count released records too, but reading one raises KeyError.

    One thread may append while another reads and releases.
    """

    def __init__(self) -> None:
        self.released = 0
        self._records: dict[int, _Record] = {}
        self._count = 0

    def append(self, record: _Record) -> None:
        self._records[self._count] = record
        self._count += 1

    def release(self, stop: int) -> None:
        """Forget the records before this index."""
        while self.released < stop:
            del self._records[self.released]
            self.released += 1

    def __len__(self) -> int:
        return self._count

    @overload
    def __getitem__(self, index: int) -> _Record: ...
    @overload
    def __getitem__(self, index: slice) -> list[_Record]: ...
    def __getitem__(self, index: int | slice) -> _Record | list[_Record]:
        if isinstance(index, slice):
            return [self._records[each] for each in range(self._count)[index]]
        return self._records[range(self._count)[index]]
