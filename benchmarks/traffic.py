"""The bytes that a fit on Spark moves in an iteration, and those that it keeps on disk.

python -m benchmarks.traffic
"""

import pickle
import tempfile
from pathlib import Path
from unittest import mock

import sparkfastals as sf
from benchmarks import common
from sparkfastals.engines.spark.rdd import SparkEngine

RANK = 32


def main():
    jobs, disk, map_blocks = [], {}, SparkEngine.map_blocks

    def weighed(engine, *arguments):
        found = map_blocks(engine, *arguments)
        jobs.append([len(pickle.dumps(part)) for part in (arguments, [r for _, r in found])])
        for name, pattern in (("Block", "sparkfastals-*/*"), ("Shuffle", "shuffle_*.data")):
            disk[name] = sum(file.stat().st_size for file in Path(scratch).rglob(pattern))
        return found

    with (
        tempfile.TemporaryDirectory() as scratch,
        common.spark_session(common.SPARK_SETTINGS | {"spark.local.dir": scratch}) as session,
        mock.patch.object(SparkEngine, "map_blocks", weighed),
    ):
        frame = session.read.parquet(str(common.folder_of("10m") / "train.parquet"))
        model = sf.fit(frame, rank=RANK, lam=20, max_iter=1, tol=0)
    rows = len(model.user_ids) + len(model.item_ids)
    for name, sizes in zip(("Broadcast", "Collected"), zip(*jobs[:2], strict=True), strict=True):
        print(f"{name} in an iteration: {sum(sizes) / rows:.0f} bytes for each user and item")
    for name, size in disk.items():
        print(f"{name} files: {size / model.training.entries:.1f} bytes an entry")


if __name__ == "__main__":
    main()
