"""Results to be written: Arrow tables in process, and what `write_frame` takes with a session."""

from typing import Any

from sparkfastals.core.entries import Data, Entries
from sparkfastals.model.data import ModelData
from sparkfastals.model.sides import whole
from sparkfastals.options import EngineOptions
from sparkfastals.scoring.predictions import predict_tables
from sparkfastals.scoring.recommend import recommend_tables, warn_of_thin_lists
from sparkfastals.scoring.similar import Similarity
from sparkfastals.scoring.spark import nearby
from sparkfastals.scoring.spark.keeping import reachable
from sparkfastals.scoring.spark.predictions import count_pairs, predict_frame
from sparkfastals.scoring.spark.recommend import recommend_frame, similar_frame


def predictions(
    model: ModelData, pairs: Data, level: float | None, engine: EngineOptions
) -> tuple[int, Any]:
    """The number of pairs, and their predictions."""
    if isinstance(pairs, Entries):
        return len(pairs.table), predict_tables(whole(model), pairs, level)
    here = nearby.fetched(model, nearby.for_results(engine.collect), pairs.frame)
    if not here:
        return count_pairs(pairs), predict_frame(model, pairs, engine.staging, level)
    table = here[0].sort_by("order") if "order" in pairs.frame.columns else here[0]
    tables = predict_tables(model, Entries(table, pairs.description), level)
    return len(table), nearby.as_frame(pairs.frame.sparkSession, tables, None, packed=True)


def recommendations(
    model: ModelData,
    users: Any,
    k: int,
    seen: Any,
    items: Any,
    min_count: int | None,
    session: Any,
    engine: EngineOptions,
    packed: bool = True,
) -> Any:
    """`seen` is None, or entries read with this session. Unless `packed`, it is a plain frame."""
    if items is None and min_count is None:
        warn_of_thin_lists(model, k)
    if session is None:
        return recommend_tables(model, users, k, seen and seen.table, items, min_count or 0)
    return recommend_frame(
        model,
        session,
        k,
        subset=users,
        exclude=seen and seen.frame,
        items=items,
        min_count=min_count or 0,
        staging=engine.staging,
        packed=packed,
        collect=engine.collect,
    )


def similar(
    model: ModelData,
    side: str,
    asked: Any,
    k: int,
    among: Any,
    min_count: int | None,
    session: Any,
    engine: EngineOptions,
) -> tuple[int, Any]:
    """The number of ids that are asked about, and their most alike others."""
    if session is None:
        search = Similarity.of(model, side, asked, k, among, min_count)
        return search.model.users.rows, search.tables()
    model = reachable(model, session, engine.staging, [side])
    search = Similarity.of(model, side, asked, k, among, min_count)
    lists = similar_frame(search, session, engine.staging, packed=True, collect=engine.collect)
    return search.model.users.rows, lists
