import pytest

from tests.ops.project import Project


@pytest.fixture
def project(run, awkward, ratings):
    return Project(run, awkward, ratings)
