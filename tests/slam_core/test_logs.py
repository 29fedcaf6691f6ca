from hypothesis import given
from hypothesis import strategies as st

from slam_core.logs import PAGE_RECORDS, Log

PLACES = st.integers(-900, 900)


@given(st.integers(1, 800), st.integers(0, 900), st.none() | PLACES, st.none() | PLACES)
def test_a_log_reads_like_a_list_whatever_was_put_away(count, settled, start, stop):
    log, plain, stored = Log(), list(range(count)), []

    def store(data):
        stored.append(data)
        return lambda: data

    for record in plain:
        log.append(record)
    log.put_away(store, settled)
    assert len(stored) == min(count, settled) // PAGE_RECORDS
    assert list(log) == plain and log[start:stop] == plain[start:stop]
    assert (len(log), log[0], log[-1]) == (count, 0, count - 1)
