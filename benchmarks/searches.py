"""What a fit pays for tuning itself, and how good its choice is beside another checkout's.

    python -m benchmarks.searches cost [--spark]
    python -m benchmarks.searches quality CHECKOUT [--seeds 3]

A cost is the time of a fit with no settings, over that of a fit at its choice, without times.
Quality is the test RMSE, or the NDCG at 20, as a mean over seeds. A log with times is cut in three
places, as in `tomorrow`.
"""

import argparse
import contextlib
import functools
import json
import logging
import statistics
import warnings
from pathlib import Path

import numpy as np
import pyarrow as pa

import sparkfastals as sf
from benchmarks import bayes, common, real, tomorrow
from benchmarks.common import print_table, timed

EVENTS = "ml-1m", "lastfm", "gowalla"
CUTS = 0.75, 0.85, 0.95


def as_events(name):
    return [part if name == "lastfm" else part[["user", "item"]] for part in real.split(name)]


def fits_to_time():
    """Each with its rows and options."""
    for name in ("ml-100k", "ml-1m", "10m"):
        yield name, common.Dataset.load(name).train, {}
    yield "jester", real.split("jester")[0], {}
    for name in EVENTS:
        yield f"{name}, events", as_events(name)[0], {"implicit": True}
    for name in real.TIMED:
        yield f"{name}, with times", tomorrow.read(name), {"implicit": True, "time_col": "time"}


def cost(name, rows, options, session):
    rows = rows if isinstance(rows, pa.Table) else pa.table(rows.reset_index(drop=True))
    if session:
        rows = session.createDataFrame(rows).repartition(common.CORES).localCheckpoint()
    searching = functools.partial(sf.fit, rows, **options)
    model, chosen = searching(), {}
    if options:
        chosen = {"implicit": True, "alpha": model.training.notes["alpha"]}
    given = functools.partial(sf.fit, rows, lam=model.lam, **chosen)
    rounds = 1 if session or len(rows) > 5e6 else 3
    own, one = np.median([[timed(fit)[0] for fit in (searching, given)] for _ in range(rounds)], 0)
    row = {"Data": name, "No settings": f"{own:.2f} s", "One fit": f"{one:.2f} s"}
    print(*row.values(), flush=True)
    return row | {"In fits": f"{own / one:.2f}"}


def scores(seed):
    sets = {name: functools.partial(real.split, name) for name in bayes.SETS} | bayes.THIN
    for name, parts in sets.items():
        train, test = parts()
        misses = bayes.fit(train, seed=seed).predict(test.user, test.item) - test.rating
        yield f"{name}: RMSE", float(np.sqrt(np.mean(misses**2)))
    for name in EVENTS:
        train, test = as_events(name)
        model = sf.fit(train, implicit=True, seed=seed)
        yield f"{name}, events: NDCG", sf.evaluate(model, test, 20, train)["ndcg"]
    for name in real.TIMED:
        log = tomorrow.read(name)
        found = [tomorrow.Cut(log, cut).ours(time_col="time", seed=seed) for cut in CUTS]
        yield f"{name}, with times: NDCG", statistics.mean(found)


def quality(checkout, seeds):
    command = Path(__file__).resolve(), "scores", "--seeds", seeds
    data = {"SPARKFASTALS_BENCHMARK_DATA": str(common.DATA.resolve())}
    places = checkout.resolve(), common.HERE.parent
    other, own = (json.loads(common.python(place, *command, **data)) for place in places)
    for name in own:
        before, now = statistics.mean(other[name]), statistics.mean(own[name])
        spread = statistics.stdev(other[name]) / before
        row = {"Data": name, "The other": f"{before:.4f}", "This": f"{now:.4f}"}
        yield row | {"Change": f"{now / before - 1:+.2%}", "Between seeds": f"{spread:.2%}"}


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("what", choices=["cost", "quality", "scores"])
    parser.add_argument("checkout", nargs="?", type=Path)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--spark", action="store_true", help="on local[2], with collect=never")
    parser.add_argument("--only", nargs="+", help="of the costs, by the start of their names")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.getLogger("sparkfastals").setLevel(logging.ERROR)
    if arguments.what == "scores":
        found = [dict(scores(seed)) for seed in range(arguments.seeds)]
        print(json.dumps({name: [one[name] for one in found] for name in found[0]}))
    elif arguments.what == "quality":
        print_table(list(quality(arguments.checkout, arguments.seeds)))
    else:
        fits = [fit for fit in fits_to_time() if fit[0].startswith(tuple(arguments.only or [""]))]
        with common.spark_session() if arguments.spark else contextlib.nullcontext() as session:
            print_table([cost(*fit, session) for fit in fits])


if __name__ == "__main__":
    main()
