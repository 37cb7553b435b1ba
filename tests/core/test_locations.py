import pytest

from sparkfastals import InputError
from sparkfastals.core.locations import locate, redact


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
