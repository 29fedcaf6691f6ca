"""A list for records that pile up for hours, whose old pages can be put out of memory."""

import pickle
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar, overload

_Record = TypeVar("_Record")

# Puts bytes away, and returns what fetches them.
Store = Callable[[bytes], Callable[[], bytes]]

PAGE_RECORDS = 256


class Log(Sequence[_Record]):
    """One thread may append while another reads and puts away.

    A record that was put away is read as a copy, so changes to it are lost.
    """

    def __init__(self) -> None:
        self._pages: list[list[_Record] | Callable[[], bytes]] = []
        self._last: list[_Record] = []
        self._count = self._pages_away = 0

    def append(self, record: _Record) -> None:
        if self._count % PAGE_RECORDS == 0:
            self._last = []
            self._pages.append(self._last)
        self._last.append(record)
        self._count += 1

    def put_away(self, store: Store, settled: int) -> None:
        """Hand over the whole pages among the first `settled` records, which change no more."""
        while self._pages_away < min(settled, self._count) // PAGE_RECORDS:
            self._pages[self._pages_away] = store(pickle.dumps(self._pages[self._pages_away]))
            self._pages_away += 1

    def pages(self, start: int = 0, stop: int | None = None) -> Iterator[list[_Record]]:
        """The records from `start` to before `stop`, a page at a time."""
        start, stop, _ = slice(start, stop).indices(self._count)
        for first in range(start - start % PAGE_RECORDS, stop, PAGE_RECORDS):
            page = self._pages[first // PAGE_RECORDS]
            records: list[_Record] = pickle.loads(page()) if callable(page) else page
            yield records[max(start - first, 0) : stop - first]

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[_Record]:
        return (record for page in self.pages() for record in page)

    @overload
    def __getitem__(self, index: int) -> _Record: ...
    @overload
    def __getitem__(self, index: slice) -> list[_Record]: ...
    def __getitem__(self, index: int | slice) -> _Record | list[_Record]:
        if not isinstance(index, slice):
            index = range(self._count)[index]
            return next(self.pages(index, index + 1))[0]
        if index.step not in (None, 1):
            return list(self)[index]
        return [record for page in self.pages(index.start or 0, index.stop) for record in page]
