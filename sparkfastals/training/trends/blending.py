"""The items' scales and biases, which blend a fit to events with what is popular."""

import logging
from dataclasses import replace

from sparkfastals.core.distributed import kept, rowwise
from sparkfastals.core.kinds import POPULAR_EVENTS, TRENDING_EVENTS
from sparkfastals.engines.summary import Ingested
from sparkfastals.model.data import ModelData, with_notes
from sparkfastals.solvers.shared.problem import Factors
from sparkfastals.training.cautions import warn
from sparkfastals.training.monitor import FitMonitor
from sparkfastals.training.trends.backtest import before_windows, choose_trend
from sparkfastals.training.trends.counts import Counts
from sparkfastals.training.trends.popular import WEIGHTS
from sparkfastals.training.trends.trials import PLAIN, Choice

_log = logging.getLogger(__name__)


def with_trends(
    model: ModelData, data: Ingested, chosen: Choice | None, monitor: FitMonitor
) -> ModelData:
    """`chosen` is the search's blend. If that has not looked at the times, they may replace it."""
    unused = data.naming.unused_times
    if data.timeline is None and unused:
        _log.info(
            f"The column {unused} holds times, which this fit does not use. For lists of what "
            f"comes next, pass time_col={unused!r} (--time-col)."
        )
    elif data.timeline is not None and model.options.trend != 0:
        if not (chosen and before_windows(data, model.options)):
            options = replace(model.options, lam=model.lam)
            chosen = choose_trend(data, options, monitor)[0] or chosen
        if not (chosen and chosen.counts):
            _log.info("The latest events show no trend, so the lists follow none.")
    if not chosen or chosen is PLAIN:
        return model
    users, items, counts = model.users, model.items, chosen.counts
    if counts is None:
        _announce(chosen)
        counts = Counts.unfaded(data.engine, items.count)
    factors = Factors(users.factors, items.factors, users.bias, items.bias)
    blend = chosen.blend(data.engine, factors, counts)
    scale, bias = rowwise(blend.applied, counts.values)
    items = replace(items, scale=kept(scale), bias=kept(bias))
    kind = TRENDING_EVENTS if blend.half_life else POPULAR_EVENTS
    return replace(with_notes(model, blend=blend), items=items, kind=kind)


def _announce(choice: Choice) -> None:
    if choice.setting.weight < WEIGHTS[-1]:
        _log.info("The log is thin, so the lists lean on the most popular items.")
        return
    warn(
        "The fit found no tastes that beat the most popular items on held-out events, so the lists "
        "are mostly those items. It takes more events for each user. trend=0 (--trend 0) keeps the "
        "fit's own lists."
    )
