import pytest

from sparkfastals.io import streams


@pytest.fixture
def small_chunks(monkeypatch):
    """Cut text every few lines, as a large file is cut."""
    monkeypatch.setattr(streams, "CHUNK", 37)
