import pytest

from sparkfastals import InputError
from sparkfastals.cli.launched import examine
from sparkfastals.core import memory
from sparkfastals.ops.launching import sizing
from sparkfastals.ops.launching.sizing import GIB, Workload
from tests.parts import in_parts


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("users", [100, 10**6, 10**8])
def test_sizes_hold_the_factors(users, dtype):
    settings = sizing.size(Workload(users, 5000, 64, dtype), 2, {}).settings()
    given = {name: sizing.parse_size(text, name) for name, text in settings.items()}
    factor = users * 64 * int(dtype[-2:]) // 8
    assert given["spark.driver.maxResultSize"] > factor
    assert given["spark.driver.memory"] > 2 * factor
    assert given["spark.executor.memory"] > factor
    assert given["spark.executor.memoryOverhead"] > 2 * factor  # a copy in each Python worker
    assert given["spark.driver.memory"] <= GIB + 5 * factor


@pytest.mark.parametrize(
    "name", ["spark.driver.memory", "spark.executor.memory", "spark.driver.maxResultSize"]
)
def test_a_given_size_stands_only_if_it_is_enough(name):
    problem = Workload(10**7, 1000, 64)
    assert sizing.size(problem, 1, {name: "50g"}).settings()[name] == "51200m"
    with pytest.raises(InputError, match=rf"{name}=1g is too small .* Set it to \d+m"):
        sizing.size(problem, 1, {name: "1g"})
    with pytest.raises(InputError, match="not a size"):
        sizing.size(problem, 1, {name: "1.5 gigs"})


def test_the_problem_is_measured_from_the_input_or_the_model(ratings_file, models, tmp_path):
    shape = len(models[0].user_ids), len(models[0].item_ids)
    fit = ["fit", str(ratings_file), "--out", "m", "--rank", "7", "--dtype", "float64"]
    assert examine(fit).problem(None) == Workload(*shape, 7, "float64", True, 16_000)
    assert examine(fit).problem((5, 6)) == Workload(5, 6, 7, "float64", True)
    models[0].save(tmp_path)
    evaluate = examine(["evaluate", str(tmp_path), str(ratings_file)])
    assert evaluate.problem(None) == Workload(*shape, models[0].rank)


@pytest.mark.parametrize("items", [5000, 10**7])
def test_a_side_on_the_executors_costs_files_and_no_memory(items):
    few, many = (Workload(users, items, 64, distributed=True) for users in (10**7, 10**8))
    assert sizing.size(few, 4, {}) == sizing.size(many, 4, {})
    assert many.scratch > 10**8 * 64 * 4


def test_routed_rows_count_among_the_scratch_files():
    few, many = (Workload(10**8, 10**8, 64, "float32", True, n) for n in (10**8, 2 * 10**8))
    assert many.scratch - few.scratch > 10**8 * 2 * 64 * 4  # in the shuffle, and in the cache


@pytest.mark.parametrize(
    ("job", "distributed"),
    [
        ("fit x --out m", True),
        ("retrain --input x --store s", True),
        ("fit x --out m --method als", False),
        ("fit x --out m --scale items", False),
        ("fit x --out m --unshrink full", False),
        ("svd x", False),
    ],
)
def test_only_a_job_that_leaves_a_side_on_the_executors_is_sized_so(job, distributed):
    assert examine(job.split()).problem((10**7, 1000)).distributed == distributed


@pytest.mark.parametrize(("names", "layout"), [("users", (0,)), ("users items", (0, 1))])
def test_a_model_in_parts_is_sized_so_unless_the_job_gathers_it(models, tmp_path, names, layout):
    in_parts(models[0], names, tmp_path)
    problem = examine(["recommend", str(tmp_path), "--out", "o.csv"]).problem(None)
    assert problem.parted == layout
    assert bool(problem.needs.factors) == (len(layout) == 1)
    assert not examine(["report", str(tmp_path), "--out", "o.html"]).problem(None).parted


def test_an_event_log_with_no_values_is_counted(tmp_path):
    (tmp_path / "clicks.csv").write_text("user,item\na,x\na,x\nb,y\nc,x\n")
    fit = ["fit", str(tmp_path / "clicks.csv"), "--out", "m", "--implicit", "--rank", "2"]
    assert examine(fit).problem(None) == Workload(3, 2, 2, "float32", True, 4)


def test_a_disk_too_small_for_the_blocks_is_named(run, monkeypatch, tmp_path):
    monkeypatch.setattr(memory, "physical_memory", lambda: 16 * GIB)
    monkeypatch.setenv("SPARK_HOME", "/no/spark/here")
    monkeypatch.setenv("SPARK_LOCAL_DIRS", str(tmp_path))
    for entries, warned in [(10, False), (10**15, True)]:
        flags = ["--cores", 1, "--shape", 9, 9, "--entries", entries]
        said = run("launch", "local", *flags, "fit", "x", "--out", "m", code=2).stderr
        assert ("Set SPARK_LOCAL_DIRS" in said) == warned


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            "--shape 900000000 900000000 fit x --out m --method als",
            "Lower --workers, --cores or the rank",
        ),
        (
            "--shape 900000000 900000000 --master local fit x --out m --method als",
            "launch from a larger machine",
        ),
        ("fit x --out m --rnak 3", "No such option"),
        ("fit x", "Missing option '--out'"),
        ("fit x --out m --master local", "The launcher chooses the cluster"),
        ("generate --out d", "not a job for Spark"),
        ("--cores 1 --conf spark.executor.cores=2 fit x --out m", "Give only one"),
        ("absent.py", "does not exist"),
        ("--conf spark.speculation fit x --out m", "KEY=VALUE"),
    ],
)
def test_a_job_that_cannot_work_starts_nothing(run, monkeypatch, arguments, message):
    monkeypatch.setattr(memory, "physical_memory", lambda: 16 * GIB)
    monkeypatch.setenv("SPARK_HOME", "/no/spark/here")
    assert message in run("launch", "local", *arguments.split(), code=2).stderr
