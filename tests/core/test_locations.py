import os

import pytest
from pyarrow import fs

from sparkfastals import InputError
from sparkfastals.core.locations import Location, locate, redact
from sparkfastals.model.storage import check_destination
from tests.scoring.support import made_up


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("cannot open s3://id:se/cr+et@bucket/key now", "cannot open s3://***@bucket/key now"),
        ("abfs://box@account/key?sig=secret", "abfs://box@account/key?***"),
        ("sc://host:15002/;token=secret", "sc://host:15002/;***"),
        ("data/what?.csv", "data/what?.csv"),
    ],
)
def test_credentials_are_hidden(text, shown):
    assert redact(text) == shown


def test_an_awkward_key_reaches_s3_as_it_is_and_prints_without_its_options(bucket, awkward):
    key = f"{awkward.name} #1"
    file = locate(bucket.uri(key, credentials="id:hunter22@")) / "file"
    file.write(b"content")
    assert bucket.files() == {f"{key}/file": b"content"}
    assert str(file) == f"s3://***@{bucket.name}/{key}/file"


def test_a_file_uri_is_a_local_path(awkward):
    assert locate(awkward.as_uri()).path == locate(awkward).path == str(awkward)


def test_an_unknown_scheme_is_refused_without_its_secret():
    with pytest.raises(InputError, match="are supported") as caught:
        locate("nosuch://id:hunter22@place/a b?sig=sw0rdfish")
    assert "hunter22" not in str(caught.value)
    assert "sw0rdfish" not in str(caught.value)


def test_a_save_to_s3_makes_no_folder_and_no_copy(bucket, caplog):
    with caplog.at_level("INFO", "werkzeug"):
        for seed in (0, 1):
            made_up(seed=seed).save(check_destination(bucket.uri("team/model")))
    requests = [line for line in caplog.messages if "HEAD" in line or "PUT" in line]
    assert requests
    assert all(f"/{bucket.name}/team/model" in line for line in requests)
    assert not any("PUT" in line and ".parquet HTTP" in line for line in requests)  # a CopyObject
    names = "items.parquet", "model.json", "users.parquet"
    assert sorted(bucket.files()) == [f"team/model/{name}" for name in names]


def test_a_destination_is_tried_first(bucket, tmp_path):
    (tmp_path / "file").touch()
    for place in (tmp_path / "file" / "model", bucket.uri("m").replace(bucket.name, "absent")):
        with pytest.raises(InputError, match="Cannot write"):
            check_destination(place)
    check_destination(tmp_path / "new" / "model")
    assert os.listdir(tmp_path) == ["file"]


def test_on_azure_the_file_itself_is_never_opened(tmp_path):
    class EmptiedOnOpening(fs.SubTreeFileSystem):
        type_name = "abfs"

        def open_output_stream(self, path, **options):
            assert path != "file"
            return super().open_output_stream(path, **options)

    Location(EmptiedOnOpening(str(tmp_path), fs.LocalFileSystem()), "file", "file").write(b"new")
    assert {file.name: file.read_bytes() for file in tmp_path.iterdir()} == {"file": b"new"}


def test_dbfs_needs_its_mount(monkeypatch):
    monkeypatch.setattr(os.path, "isdir", lambda path: path == "/Volumes")
    assert locate("dbfs:/Volumes/a/b").path == "/Volumes/a/b"
    with pytest.raises(InputError, match="/dbfs is not mounted"):
        locate("dbfs:/models/m")
