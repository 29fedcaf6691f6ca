import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from netem.sim.processor import PERIOD_S, TICK_S, Processor


def ends_s(processor, tasks):
    """When each (start, CPU seconds) ends, stepping from event to event as a simulation does."""
    ends, waiting, now_s = {}, sorted(enumerate(tasks), key=lambda task: task[1][0]), 0.0
    while len(ends) < len(tasks):
        now_s = min(processor.next_done_s, waiting[0][1][0] if waiting else math.inf)
        processor.advance(now_s)
        while waiting and waiting[0][1][0] <= now_s:
            index, (_, cpu_s) = waiting.pop(0)
            processor.start(cpu_s, lambda index=index: ends.update({index: now_s}))  # noqa: B023
    return [ends[index] for index in range(len(tasks))]


@pytest.mark.parametrize(
    ("options", "expected_s"),
    [
        ({"cores": 1}, [4.0, 3.0]),
        ({"cores": 4}, [3.0, 2.0]),
        ({"cores": 4, "locked_share": 1.0}, [4.0, 3.0]),
        ({"cores": 4, "locked_share": 0.5}, [3.25, 2.25]),  # two threads do 2 / (1 + 0.5^2)
        ({"quota": 0.5}, [8.0, 5.0]),
        ({"quota": 0.5, "cold_start": 1.0}, [12.0, 7.0]),
    ],
)
def test_threads_share_cores_a_lock_and_a_quota(options, expected_s):
    assert ends_s(Processor(**options), [(0, 3), (1, 1)]) == pytest.approx(expected_s, abs=0.02)


def under_cfs_s(cpu_s, quota, period_phase, tick_phase, step_s=1e-4):
    """A lone task in a rested group, by the kernel's rules: overruns are noticed at a tick."""
    period, tick = round(PERIOD_S / step_s), round(TICK_S / step_s)
    left, runtime, is_throttled, step = round(cpu_s / step_s), quota * period, False, 0
    while left:
        step += 1
        if not is_throttled:
            left, runtime = left - 1, runtime - 1
            is_throttled = (step + tick_phase) % tick == 0 and runtime <= 0
        if (step + period_phase) % period == 0:
            runtime = min(runtime, 0) + quota * period
            is_throttled &= runtime <= 0
    return step * step_s


@pytest.mark.parametrize("quota", [0.12, 0.25, 0.5])
@pytest.mark.parametrize("cpu_s", [0.001, 0.008, 0.03])
def test_a_quota_delays_a_task_as_the_kernels_periods_do_on_average(cpu_s, quota):
    phases = [(period, tick) for period in range(3, 100, 10) for tick in range(1, 40, 5)]
    expected_s = np.mean([under_cfs_s(cpu_s, quota, *each) for each in phases])
    assert ends_s(Processor(quota=quota), [(0, cpu_s)]) == pytest.approx([expected_s], rel=0.15)


@given(
    st.lists(st.tuples(st.floats(0, 1), st.floats(1e-6, 0.2)), min_size=1, max_size=12),
    st.integers(1, 4),
    st.none() | st.floats(0.05, 3),
)
def test_all_time_is_accounted_for_and_no_limit_is_exceeded(tasks, cores, quota):
    processor = Processor(cores, quota, locked_share=0.4)
    ends = ends_s(processor, tasks)
    spans_s = [end_s - start_s for end_s, (start_s, _) in zip(ends, tasks, strict=True)]
    assert processor.busy_s == pytest.approx(sum(cpu_s for _, cpu_s in tasks))
    assert processor.busy_s + processor.waited_s == pytest.approx(sum(spans_s))
    assert all(span_s >= cpu_s - 1e-9 for span_s, (_, cpu_s) in zip(spans_s, tasks, strict=True))
    assert processor.busy_s <= min(cores, quota or cores) * (max(ends) + PERIOD_S) + TICK_S
