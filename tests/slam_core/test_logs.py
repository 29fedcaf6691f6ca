import pytest

from slam_core.logs import Log


def test_a_log_keeps_its_indices_and_never_passes_over_a_released_record():
    log = Log()
    for record in range(10):
        log.append(record)
    assert list(log) == list(range(10))
    log.release(6)
    assert (len(log), log[6], log[-1], log[7:99]) == (10, 6, 9, [7, 8, 9])
    with pytest.raises(KeyError):
        list(log)
