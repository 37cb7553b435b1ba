from datetime import timedelta

import numpy as np
import pytest

from sparkfastals import InputError
from sparkfastals.core.times import DAY, Timeline, duration, spell_duration

START = 1.6e9


def log(count=50_000, days=100, seed=0):
    return START + np.random.default_rng(seed).random(count) * days * DAY


@pytest.mark.parametrize(
    ("given", "seconds"),
    [
        ("3d", 3 * DAY),
        ("1.5 Hours", 5400),
        ("90min", 5400),
        ("2w", 14 * DAY),
        ("1 day", DAY),
        (timedelta(hours=2), 7200),
        (np.timedelta64(2, "m"), 120),
        (spell_duration(5400), 5400),
    ],
)
def test_lengths_of_time(given, seconds):
    assert duration("it", given) == seconds


@pytest.mark.parametrize("given", [3, "3", "3m", "0d", "-1d", "soon", "1month", None])
def test_a_length_with_no_sure_unit_is_refused(given):
    with pytest.raises(InputError, match="with its unit"):
        duration("it", given)


@pytest.mark.parametrize("count", [1, 300, 200_000])
def test_a_timeline_is_the_same_however_its_times_are_cut(count):
    times, rng = log(count), np.random.default_rng(1)
    whole = Timeline.of(times)
    joined = Timeline.total(map(Timeline.of, np.split(times, np.sort(rng.integers(0, count, 5)))))
    assert np.array_equal(whole.latest, joined.latest)
    assert np.array_equal(whole.counts, joined.counts)
    assert (whole.counts.sum(), whole.end, whole.strays) == (count, times.max(), 0)
    if count > 1:
        assert np.mean(times > whole.before_last(0.1)) == pytest.approx(0.1, abs=2e-4)


@pytest.mark.parametrize("late", [[103], [400] * 400, [150, 9000, 2e6]])
def test_strays_decide_neither_the_end_nor_the_span(late):
    times = log()
    found = Timeline.of(np.concatenate([times, np.zeros(300), START + DAY * np.array(late)]))
    assert (found.end, found.strays) == (times.max(), len(late))
    assert found.span == pytest.approx(100 * DAY, rel=0.05)


def test_a_day_after_an_outage_and_a_monday_morning_are_no_strays():
    assert not Timeline.of(np.append(log(), log(500, 1) + 110 * DAY)).strays
    times = log()
    weekdays = times[(times - START) // DAY % 7 < 5]
    assert not Timeline.of(
        np.append(weekdays[weekdays < START + 98 * DAY], START + 98 * DAY)
    ).strays
