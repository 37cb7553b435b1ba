"""Top-10 for all users, against Spark's `recommendForAllUsers`, on one local[2] session.

    python -m benchmarks.recommend [FOLDER] [--repeats 3]

FOLDER holds train.parquet, and is by default the `10m` set. Both models have rank 32, both results
have the same schema, and each is computed in full and discarded. Spark gets its best `blockSize`.
"""

import argparse
from pathlib import Path

import sparkfastals as sf
from benchmarks import common
from sparkfastals.scoring.spark.recommend import recommend_frame

RANK, TOP = 32, 10
BLOCK_SIZES = (4096, 1024, 16384)  # Spark's default first


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    path = str((arguments.folder or common.folder_of("10m")).resolve() / "train.parquet")

    # The work of scoring depends on the rank, and hardly on how far either fit has come.
    model = sf.fit(path, rank=RANK, lam=1.0, max_iter=5, tol=0)
    assert model.rank == RANK, model
    print(f"{common.machine()}\n{model}\n", flush=True)
    with common.spark_session() as session:
        seconds = on_spark(session, path, model, arguments.repeats)
    for name, seen in (("in process", None), ("in process, seen items left out", path)):
        seconds[f"sparkfastals {name}"], _ = common.timed(
            lambda seen=seen: model.recommend(k=TOP, exclude=seen), arguments.repeats
        )
    best = min(value for name, value in seconds.items() if name.startswith("Spark ALS"))
    common.print_table(
        [
            {"Top-10 for all users": name, "Seconds": f"{took:.2f}", "Speed": f"{best / took:.1f}×"}
            for name, took in seconds.items()
        ]
    )


def on_spark(session, path, model, repeats):
    from pyspark.ml.recommendation import ALS

    ratings = session.read.parquet(path)
    theirs = ALS(rank=RANK, maxIter=1, numUserBlocks=2, numItemBlocks=2).fit(ratings)

    def ours(seen=None):
        ids = {"user_type": "int", "item_type": "int"}
        return recommend_frame(model, session, TOP, exclude=seen, nested=True, **ids)

    def seconds(build):
        return common.timed(lambda: build().write.format("noop").mode("append").save(), repeats)[0]

    # An untimed run of each warms it up, and shows that both do the same job.
    warm = [theirs.recommendForAllUsers(TOP), ours()]
    assert warm[0].dtypes == warm[1].dtypes
    for frame in warm:
        total = frame.selectExpr("sum(size(recommendations))").first()[0]
        assert total == TOP * len(model.user_ids)

    found = {}
    for size in BLOCK_SIZES:
        found[f"Spark ALS, blockSize {size}"] = seconds(
            lambda size=size: theirs.setBlockSize(size).recommendForAllUsers(TOP)
        )
    found["sparkfastals on Spark"] = seconds(ours)
    found["sparkfastals on Spark, seen items left out"] = seconds(lambda: ours(ratings))
    return found


if __name__ == "__main__":
    main()
