"""Formats other than delimited text, folders and globs, and data in memory."""

import datetime
import decimal
import os
import subprocess
import sys
import threading

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.io
from pyarrow import parquet
from scipy import sparse

from sparkfastals.errors import InputError
from sparkfastals.io.options import ReadOptions
from sparkfastals.io.read import is_spark_frame, read_local
from tests.io.support import read

DENSE = np.array([[1.5, np.nan, 0.0], [np.nan, np.nan, np.nan], [np.nan, -2.0, np.nan]])
CELLS = [(0, 0, 1.5), (0, 2, 0.0), (2, 1, -2.0)]
SPARSE = sparse.coo_matrix(([1.5, 0.0, -2.0], ([0, 0, 2], [0, 2, 1])), shape=(3, 3))
BANNER = "%%MatrixMarket matrix coordinate real general\n"


@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric"])
@pytest.mark.parametrize("dense", [False, True])
def test_matrix_market_agrees_with_scipy(tmp_path, small_chunks, symmetry, dense):
    square = np.random.default_rng(0).integers(1, 9, (6, 6)) ** 3 / 4
    matrix = {"general": square[:4], "symmetric": square + square.T}.get(
        symmetry, square - square.T
    )
    path = tmp_path / "m.mtx"
    scipy.io.mmwrite(path, matrix if dense else sparse.coo_matrix(matrix), symmetry=symmetry)
    rebuilt = np.zeros_like(matrix)
    for row, column, value in read(path)[0]:
        rebuilt[row - 1, column - 1] += value
    assert np.array_equal(rebuilt, matrix)


def test_a_pattern_with_a_vast_declared_shape(saved):
    size = 10**17
    path = saved(f"%%MatrixMarket matrix coordinate pattern symmetric\n{size} {size} 1\n{size} 2\n")
    assert read(path) == ([(size, 2, 1.0), (2, size, 1.0)], [])
    assert read_local(path, ReadOptions()).shape is None


def test_the_size_line_is_never_an_entry(saved):
    for banner in (BANNER[1:], BANNER.replace("%%", "%% ")):
        assert read(saved(banner + "4 5 1\n1 2 3\n")) == ([(1, 2, 3)], [])
    with pytest.raises(InputError, match="--format csv"):
        read(saved("4 5 1\n1 2 3\n", "a.mtx"))


NETFLIX = "17:\n5,3,2005-09-06\n6,4,2005-09-07\n7,5,2005-09-07\n\n9:\n18:\r\n5,1,2005-09-08\n"


def test_netflix(saved, small_chunks):
    assert read(saved(NETFLIX)) == ([(5, 17, 3), (6, 17, 4), (7, 17, 5), (5, 18, 1)], [])
    for pairs in ("1:\n5\n6\n2:\n5\n", "1:\n5,2005-01-02\n6,2005-01-02\n2:\n5,2005-01-02\n"):
        assert read(saved(pairs), ratings=False)[0] == [(5, 1), (6, 1), (5, 2)]
        with pytest.raises(InputError, match="hold no ratings"):
            read(saved(pairs))


def test_json_lines_with_mixed_types(saved):
    path = saved(
        '{"overall": 5, "reviewerID": 7, "asin": "0439", "style": {"a": [1]}}\n\n'
        '{"asin": 18446744073709551617, "reviewerID": "8", "overall": "2.5"}\n'
        '{"asin": "\\u00e9", "reviewerID": 9, "overall": NaN}\n'
        '{"asin": "x", "reviewerID": 9}\n'
        '{"asin": [], "reviewerID": 9, "overall": 1}\n'
        "null\n"
        '{"asin": "\\u00e9", "reviewerID": 9007199254740993, "overall": 1e0}\n'
    )
    rows, warned = read(path, skip_bad_rows=True)
    assert rows == [(7, "0439", 5), (8, "18446744073709551617", 2.5), (2**53 + 1, "é", 1)]
    assert warned[0] == "Skipped 2 rows with no rating."
    assert warned[1].startswith(f"Skipped 2 bad rows. The first: {path}, line 6: ")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (BANNER + "2 2 2\n1 1 1\n", "declares 2 entries and holds 1"),
        (BANNER + "2 2 1\n1 3 1\n", "line 3: the column '3' is not a number from 1 to 2"),
        (BANNER + "2 2 1\n0 1 1\n", "line 3: the row '0'"),
        (BANNER + "2 2\n", "its 3 sizes"),
        (BANNER.replace("real", "complex") + "1 1 1\n1 1 1 1\n", "integer or pattern for real"),
        (NETFLIX + "8,x,2005-01-01\n", "line 9: the rating 'x'"),
        ('{"user":1,"item":1,"rating":1}\n{"user":1,"item"\n', "line 2: .* not a JSON object"),
        ('{"user":1,"item":1,"rating":1}\n{"item":1,"rating":1}\n', "line 2: the user id is miss"),
        ('[{"user":1,"item":1,"rating":1}]', "lines=True"),
    ],
)
def test_refusals(saved, content, message):
    with pytest.raises(InputError, match=message):
        read(saved(content))


@pytest.mark.parametrize(
    "matrix",
    [
        DENSE,
        np.asfortranarray(DENSE, ">f4"),
        DENSE.view(np.matrix),
        np.ma.array(np.nan_to_num(DENSE, nan=np.inf), mask=np.isnan(DENSE)),
        SPARSE,
        SPARSE.tocsr(),
        sparse.csc_array(SPARSE),
    ],
    ids=lambda matrix: type(matrix).__name__,
)
def test_matrices_in_memory(matrix):
    assert sorted(read(matrix)[0]) == CELLS
    assert sorted(read(matrix, ratings=False)[0]) == [cell[:2] for cell in CELLS]
    assert read_local(matrix, ReadOptions()).shape == (3, 3)


def test_numpy_files(tmp_path):
    np.save(tmp_path / "a.npy", np.asfortranarray(DENSE))
    np.savez_compressed(tmp_path / "b.npz", DENSE)
    np.savez(tmp_path / "c.npz", rating=SPARSE.data, user=SPARSE.row, item=SPARSE.col)
    np.save(tmp_path / "d.npy", np.array(CELLS, [("user", "i4"), ("item", "i8"), ("score", "f4")]))
    for layout in ("coo", "csr", "csc"):
        sparse.save_npz(tmp_path / layout, SPARSE.asformat(layout))
    for path in tmp_path.iterdir():
        assert sorted(read(path)[0]) == CELLS, path
        assert read_local(path, ReadOptions()).shape is None


def test_numpy_files_that_are_not_loaded(tmp_path):
    np.save(path := tmp_path / "a.npy", np.array([[{}]], object))
    with pytest.raises(InputError, match="pickled"):
        read(path)
    with open(path, "wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(InputError, match="cut short"):
        read(path)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (np.array([[1, 2], [3, np.inf]]), "row 1, column 1: the rating inf"),
        (np.zeros(3), r"shape \(3,\)"),
        (np.array([["a"]]), "not real numbers"),
        (sparse.eye(2, dtype=complex), "not real numbers"),
        ([[1, 2, 3]], "from a list"),
        ({"user": [1, None], "item": [1, 2], "rating": [1, 2]}, "row 2: the user id is missing"),
        ({"user": [1], "item": [1.5], "rating": [1]}, "item id 1.5 is not a whole number"),
        ({"user": [1e18], "item": [1], "rating": [1]}, "that a float holds exactly"),
        ({"user": [[1]], "item": [1], "rating": [1]}, "user column has type list"),
        ({"user": [1], "item": [1], "rating": ["good"]}, "row 1: the rating 'good'"),
        ({"user": [1], "item": [1], "rating": [datetime.date.min]}, "rating column has type date"),
    ],
)
def test_refusals_in_memory(data, message):
    with pytest.raises(InputError, match=message):
        read(data)


def test_a_matrix_has_no_columns_to_choose():
    with pytest.raises(InputError, match="no column can be chosen"):
        read(np.array([[1, 2, 3.5]]), rating_col=3)


def test_pandas_columns_of_every_kind():
    frame = pd.DataFrame(
        {
            "tags": [{}, [], 1, None],
            "ISBN": pd.Categorical(["07", "7", "7", "8"]),
            "user_id": [1, "a", 2**70, 4],
            "rating": pd.array([1, 2, 3, None], "Int64"),
        }
    )
    expected = [("1", "07", 1), ("a", "7", 2), (str(2**70), "7", 3)]
    assert read(frame) == (expected, ["Skipped 1 row with no rating."])
    assert read(frame.set_index(["user_id", "ISBN"]))[0] == expected
    assert read(pd.DataFrame(np.array([[1, 2, 3.5]]))) == ([(1, 2, 3.5)], [])
    assert not is_spark_frame(frame)


def test_typed_ids_are_left_as_they_are():
    ratings = pa.array([decimal.Decimal("0.3")])
    table = pa.table({"user": ["1"], "item": pa.array([2**64 - 1], pa.uint64()), "rating": ratings})
    assert read(table)[0] == [("1", 2**64 - 1, 0.3)]


def test_narrow_columns_are_neither_widened_nor_copied(tmp_path):
    numbers = np.arange(100, dtype=np.int32)
    table = pa.table({"user": numbers, "item": numbers, "rating": numbers.astype(np.float32)})
    entries = read_local(table, ReadOptions()).table
    for given, kept in zip(table.columns, entries.columns, strict=True):
        assert kept.chunk(0).buffers()[1].address == given.chunk(0).buffers()[1].address
    parquet.write_table(table, tmp_path / "a", row_group_size=30)
    assert read_local(tmp_path / "a", ReadOptions()).table == table


def test_partitioned_parquet(tmp_path):
    table = pa.table({"user": ["007", "a/b", "7"], "item": [1, 2, 3], "rating": [1.0, 2.0, 3.0]})
    parquet.write_to_dataset(table, tmp_path / "t", partition_cols=["user", "item"])
    (tmp_path / "t" / "_SUCCESS").write_text("done")
    expected = [("007", 1, 1), ("7", 3, 3), ("a/b", 2, 2)]
    for path in ("t", "t/*", "t/**/*.parquet"):
        assert read(tmp_path / path) == (expected, [])


def test_folders_and_globs(saved, tmp_path):
    saved("item,user,rating\nx,2,2\n", "in [1]/b.csv")
    saved("user,item,rating\n1,1,1\n", "in [1]/a.csv")
    saved("", "in [1]/c.csv")
    saved("About", "in [1]/README")
    for path in (tmp_path / "in [1]", f"{tmp_path}/in*/?.csv", (tmp_path / "in [1]").as_uri()):
        assert read(path) == ([(1, "1", 1), (2, "x", 2)], [])
    saved("1,1,1\n1,1,x\n", "in [1]/d.csv")
    with pytest.raises(InputError, match=r"d\.csv, line 2"):
        read(tmp_path / "in [1]")


@pytest.mark.parametrize(
    ("present", "path", "message"),
    [
        ([], "a.csv", "a.csv does not exist"),
        (["a.txt"], "*.csv", "No file matches"),
        (["in/_SUCCESS"], "in", "holds no data files"),
        (["in/a.base", "in/a.test"], "in", "several kinds"),
        (["in/_delta_log/0.json", "in/a.parquet"], "in", "Delta table"),
        (["a.parquet"], "a.parquet", "not parquet"),
    ],
)
def test_paths_that_are_refused(saved, tmp_path, present, path, message):
    for name in present:
        saved("1,2,3\n", name)
    with pytest.raises(InputError, match=message):
        read(tmp_path / path)


def test_a_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_text, args=("1,2,3\n",), daemon=True).start()
    assert read(pipe)[0] == [(1, 2, 3)]


def test_plain_files_load_no_heavy_module(saved, tmp_path):
    parquet.write_table(pa.table({"user": [1], "item": [2], "rating": [3.0]}), tmp_path / "a.pq")
    script = (
        "import sys; from sparkfastals.io import options, read\n"
        "for path in sys.argv[1:]: read.read_local(path, options.ReadOptions())\n"
        "print({'pandas', 'scipy', 'pyspark', 'numba', 'pyarrow.dataset'} & set(sys.modules))"
    )
    command = [sys.executable, "-c", script, saved("0\t2\t3\n"), tmp_path / "a.pq"]
    assert subprocess.run(command, capture_output=True, text=True).stdout == "set()\n"


@pytest.mark.parametrize(
    "options",
    [
        {"duplicates": "first"},
        {"format": "xls"},
        {"delimiter": '"'},
        {"encoding": "rot13"},
        {"header": 0},
        {"decimal": ";"},
        {"user_col": 1.5},
        {"missing": [None]},
        {"wide": True, "item_col": "a"},
        {"user_col": 0},
        {"user_col": "item", "item_col": 2},
        {"skip_cols": "nothing"},
    ],
    ids=str,
)
def test_bad_options(options):
    with pytest.raises(InputError):
        read({"user": [1], "item": [1], "rating": [1]}, **options)
