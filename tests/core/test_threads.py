"""The thread pool."""

import threading

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from sparkfastals.core.threads import parallel_map, serial_blas


@pytest.fixture(autouse=True)
def three_threads(monkeypatch):
    monkeypatch.setenv("SPARKFASTALS_THREADS", "3")


def test_items_run_at_once_and_come_back_in_order():
    together = threading.Barrier(3, timeout=60)

    def double(item):
        together.wait()
        return 2 * item

    assert parallel_map(double, range(9)) == list(range(0, 18, 2))


def test_a_call_may_nest():
    assert parallel_map(lambda n: sum(parallel_map(abs, range(n))), [3, 4, 5, 6]) == [3, 6, 10, 15]


def test_the_first_items_error_is_raised_and_the_rest_are_dropped():
    together, begun = threading.Barrier(3, timeout=60), []

    def fail(item):
        begun.append(item)
        together.wait()
        raise ValueError(f"item {item}")

    with pytest.raises(ValueError, match="item 0"):
        parallel_map(fail, range(100))
    assert sorted(begun) == [0, 1, 2]


def test_overlapping_fits_leave_blas_as_it_was():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    np.ones((2, 2)) @ np.ones(2)
    with threadpool_limits(2, user_api="blas"):
        first, second = serial_blas(), serial_blas()
        first.__enter__(), second.__enter__()
        first.__exit__(None, None, None)
        assert threads() == {1}
        second.__exit__(None, None, None)
        assert threads() == {2}
