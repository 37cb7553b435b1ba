"""The steps that all searches share."""

import math
from typing import NamedTuple

import numpy as np
import pytest

from sparkfastals.training.events import walk
from sparkfastals.training.search import climb, lowest


class Spot(NamedTuple):
    x: int
    y: int


@pytest.mark.parametrize(("top", "reached"), [((3, -2), (3, -2)), ((9, 1), (5, 2))])
def test_a_climb_ends_at_the_top_or_at_the_edge_of_the_grid(top, reached):
    def score(spot):
        x, y = np.subtract(spot, top)
        return -(x * x + y * y + 0.6 * x * y)

    assert climb(score, Spot(-4, 4), dict.fromkeys("xy", range(-5, 6))) == reached


def test_the_lowest_point_is_that_of_the_parabola_if_it_has_one():
    places = 0.7, 0, -0.35
    assert lowest(places, [3 * (x - 0.1) ** 2 + 5 for x in places]) == pytest.approx(0.1)
    for losses in ([1, 1, 1], [0, 1, 0], [math.inf, 0, 1], [math.inf, 0, math.inf]):
        assert lowest(places, losses) == 0


@pytest.mark.parametrize(
    ("top", "bend", "tried"),
    [(0.3, 0.04, 2), (-0.2, 0.04, 2), (2.4, 0.04, 4), (-2.2, 0.04, 4), (0.1, 0.4, 3)],
)
def test_a_walk_finds_the_top_in_few_steps_even_if_the_bend_is_not_as_told(top, bend, tried):
    scores, found = walk(lambda step: 1 - bend * (step - top) ** 2 / 2, 0.04, 8)
    assert (len(scores), found) == (tried, pytest.approx(top, abs=0.2))


def test_a_walk_keeps_to_its_number_of_steps():
    scores, found = walk(lambda step: 2.0**step, 0.04, 4)
    assert (list(scores), found) == ([0, 1, 2, 3], 3.5)
    assert abs(walk(lambda step: 0.0, 0.04, 4)[1]) < 1
