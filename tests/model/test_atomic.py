"""Whatever befalls a save or a publication, readers get the old model or the new, whole."""

import itertools
import json
import os
import pickle
import sys
from pathlib import Path

import pytest

import sparkfastals as sf
from sparkfastals.core.locations import Location
from sparkfastals.model.manifest import own_checksum
from sparkfastals.model.pointer import Version
from sparkfastals.model.tables import checksum
from sparkfastals.ops.retraining.store import Store

FAULTS = [sys.executable, Path(__file__).parents[1] / "faults.py"]


def publish(model, folder, run_id="next", keep=1):
    store = Store(str(folder))
    store.publish(Version(run_id, store.stage(model), 0.05, None, {}), store.pointer(), keep)


@pytest.fixture
def which(models, same):
    def find(folder):
        loaded = sf.load(folder)
        return next(n for n, m in zip(("old", "new"), models, strict=True) if same(loaded, m))

    return find


def assert_switches_once(seen):
    assert [name for name, _ in itertools.groupby(seen)] == ["old", "new"]
    assert len(seen) > 5


@pytest.mark.parametrize("action", ["save", "publish", "rollback"])
@pytest.mark.parametrize("fault", ["die_at_change", "fill_disk", "fail_call"])
def test_a_kill_or_a_failed_write_at_any_point(start, models, which, tmp_path, fault, action):
    old, new = models
    write = sf.Model.save if action == "save" else publish
    new.save(tmp_path / "new")
    if action == "rollback":
        publish(new, tmp_path / "start", "new")
        publish(old, tmp_path / "start", "old", keep=2)
    else:
        write(old, tmp_path / "start")
    paths = [tmp_path / name for name in ("new", "start", "struck")]
    start("interrupt", fault, action, *paths, program=FAULTS).finish()
    struck = sorted((tmp_path / "struck").iterdir())
    assert_switches_once([which(folder) for folder in struck])
    if action != "save" and fault != "die_at_change":  # a writer that lives clears up
        for folder in struck:
            for version in (folder / "versions").iterdir():
                assert which(version) in ("old", "new")
    for folder in struck:  # and what was left does not hinder the next writer
        write(old, folder)
        assert which(folder) == "old"


def test_a_killed_first_save_leaves_no_half_model(start, models, which, tmp_path):
    models[1].save(tmp_path / "new")
    (tmp_path / "start").mkdir()
    paths = [tmp_path / name for name in ("new", "start", "struck")]
    start("interrupt", "die_at_change", "save", *paths, program=FAULTS).finish()
    for folder in (tmp_path / "struck").iterdir():
        if (folder / "model.json").exists():
            assert which(folder) == "new"
        else:
            with pytest.raises(sf.InputError, match="not a model"):
                sf.load(folder)
        models[0].save(folder)
        assert sorted(os.listdir(folder)) == ["items.parquet", "model.json", "users.parquet"]


@pytest.mark.parametrize("write", [sf.Model.save, publish])
def test_a_connection_lost_at_any_point_on_s3(bucket, models, which, monkeypatch, write):
    def cut_off(function):
        def call(*arguments):
            if next(calls) >= count:
                raise OSError("connection lost")
            return function(*arguments)

        return call

    seen = []
    for count in range(11):
        uri, calls = bucket.uri(str(count)), itertools.count()
        write(models[0], uri)
        with monkeypatch.context() as patch:
            for name in ("write", "move", "delete_file"):
                patch.setattr(Location, name, cut_off(getattr(Location, name)))
            try:
                write(models[1], uri)
            except OSError:
                assert next(calls) > count
        seen.append(which(uri))
    assert_switches_once(seen)


def test_writers_at_once_never_leave_a_reader_without_a_model(start, models, which, tmp_path):
    publish(models[0], tmp_path / "store")
    models[1].save(tmp_path / "new")
    paths = tmp_path / "new", tmp_path / "store"
    writers = [start("churn", *paths, name, 40, program=FAULTS) for name in "abc"]
    for writer in writers:
        writer.until(lambda writer=writer: "ready" in writer.stdout)
    seen = [which(tmp_path / "store")]
    (tmp_path / "new.go").touch()
    while any(writer.process.poll() is None for writer in writers):
        seen.append(which(tmp_path / "store"))
    for writer in writers:
        writer.finish()
    assert {*seen, which(tmp_path / "store")} == {"old", "new"}


@pytest.mark.parametrize("name", ["notes.txt", "model.json", "users.parquet", "sub/model.json"])
def test_out_never_destroys_what_is_not_a_model(run, ratings_file, tmp_path, name):
    file = tmp_path / name
    file.parent.mkdir(exist_ok=True)
    file.write_text('{"precious": true}')
    for out in (tmp_path, file):
        run("fit", ratings_file, "--out", out, code=2)
    assert [path for path in tmp_path.rglob("*") if path.is_file()] == [file]
    assert file.read_text() == '{"precious": true}'


@pytest.mark.parametrize("name", ["model.json", "users.parquet", "items.parquet"])
def test_a_truncated_or_altered_file_gives_a_clear_error(run, models, tmp_path, name):
    models[0].save(tmp_path)
    whole = (tmp_path / name).read_bytes()
    places = range(0, len(whole), len(whole) // 50)
    flipped = [whole[:at] + bytes([whole[at] ^ 0x41]) + whole[at + 1 :] for at in places]
    for content in [*(whole[:at] for at in places), *flipped]:
        (tmp_path / name).write_bytes(content)
        with pytest.raises(sf.InputError, match=r"is damaged|is not a sparkfastals model"):
            sf.load(tmp_path)
    (tmp_path / name).unlink()
    assert name in run("inspect", tmp_path, code=2).stderr


def test_a_newer_model_asks_for_an_upgrade(run, models, tmp_path):
    models[0].save(tmp_path)
    manifest = json.loads((tmp_path / "model.json").read_text())
    (tmp_path / "model.json").write_text(json.dumps(manifest | {"format_version": 99}))
    assert "Upgrade sparkfastals" in run("inspect", tmp_path, code=2).stderr


def test_loading_runs_no_code_even_where_the_checksums_match(models, tmp_path):
    class Marker:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    folder, content = tmp_path / "model", pickle.dumps(Marker())
    models[0].save(folder)
    manifest = json.loads((folder / "model.json").read_text())
    manifest["tables"]["users"] = checksum(content)
    manifest["checksum"] = own_checksum(manifest)
    (folder / "users.parquet").write_bytes(content)
    (folder / "model.json").write_text(json.dumps(manifest))
    with pytest.raises(sf.InputError, match="not as expected"):
        sf.load(folder)
    assert not (tmp_path / "ran").exists()
