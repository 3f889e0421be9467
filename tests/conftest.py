import pytest

from tests.project import Project


@pytest.fixture
def project(tmp_path):
    project = Project(tmp_path / "a project")
    yield project
    project.clean_up()
