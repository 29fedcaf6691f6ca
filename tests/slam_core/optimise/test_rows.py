import numpy as np

from slam_core.arrays import kernel
from slam_core.optimise.rows import add_scaled, load_row, store_row


def mix(array, start):
    store_row(array, start, add_scaled(load_row(array, 2), -3.0, load_row(array, 5)))


def test_rows_are_the_same_compiled_and_in_python():
    expected = np.arange(20.0)
    expected[13:19] = expected[2:8] - 3 * expected[5:11]
    for function in (mix, kernel(mix)):
        array = np.arange(20.0).reshape(4, 5)
        function(array, 13)
        assert np.array_equal(array.ravel(), expected)
