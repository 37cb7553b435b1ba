"""Computations that share their jobs."""

import threading

import numpy as np
import pytest

import sparkfastals as sf
from sparkfastals.engines import lockstep
from sparkfastals.engines.base import ITEMS, USERS
from sparkfastals.engines.spark.cluster import Cluster
from sparkfastals.engines.views import Standardization


class Doubling:
    """An engine, which notes each job with the thread that ran it."""

    def __init__(self):
        self.jobs, self.threads, self.ended = [], set(), []

    def __call__(self, requests):
        self.jobs.append(requests)
        self.threads.add(threading.current_thread())
        if -2 in requests:
            raise OSError("the job failed")
        return [2 * request for request in requests]

    def chain(self, number, passes, size=0, fails=False):
        def run(value=number):
            try:
                for _ in range(passes):
                    value = lockstep.shared_pass(self, value, size)
                return value / (not fails)
            finally:
                self.ended.append(number)

        return run


def test_functions_take_the_jobs_of_the_longest_and_the_caller_runs_them():
    engine, other = Doubling(), Doubling()
    chains = engine.chain(1, 2), engine.chain(3, 0), other.chain(7, 1), engine.chain(5, 3)
    assert lockstep.together(*chains) == [4, 3, 14, 40]
    assert (engine.jobs, other.jobs) == ([[1, 5], [2, 10], [20]], [[7]])
    assert engine.threads == {threading.current_thread()}


def test_large_passes_and_those_in_process_do_not_wait():
    engine = Doubling()
    lockstep.together(*(engine.chain(number, 2, size=1 << 30) for number in (1, 5)))
    assert engine.jobs == [[1], [2], [5], [10]]
    assert lockstep.together(*[threading.current_thread] * 2) == [threading.current_thread()] * 2


@pytest.mark.parametrize("failing", [1, 3, -1])
def test_an_error_in_a_function_or_a_job_ends_them_all(failing):
    engine, numbers = Doubling(), [1, 3, 5, *[-1] * (failing < 0)]
    chains = (engine.chain(n, 2 if n == failing else 9, fails=n == failing) for n in numbers)
    with pytest.raises(OSError if failing < 0 else ZeroDivisionError):
        lockstep.together(*chains)
    assert sorted(engine.ended) == sorted(numbers)
    assert len(engine.jobs) == 2


def test_one_job_makes_passes_over_both_sides_and_two_views(any_session, ratings, monkeypatch):
    def counted(*arguments, plain=Cluster.run):
        jobs.append(arguments)
        return plain(*arguments)

    jobs = []
    monkeypatch.setattr(Cluster, "run", counted)
    with sf.observed(any_session.createDataFrame(ratings), blocks=2) as data:
        engine = data._ingested.engine
        with engine.view(Standardization("float64", unit=2)) as halved:
            (users,), (items,) = lockstep.together(
                lambda: engine.by_row(USERS, _row_sums), lambda: halved.by_row(ITEMS, _row_sums)
            )
    assert len(jobs) == 1
    np.testing.assert_allclose(users, ratings.astype(float).groupby("user").rating.sum())
    np.testing.assert_allclose(2 * items, ratings.astype(float).groupby("item").rating.sum())


def _row_sums(block):
    return (block.row_totals(block.values),)
