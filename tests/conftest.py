import signal

import pytest

from tests.project import Project


@pytest.fixture
def project(tmp_path):
    project = Project(tmp_path / "a project")
    yield project
    project.clean_up()


def pytest_configure():
    # A shell's background job ignores SIGINT, and would pass that on to the processes under test.
    signal.signal(signal.SIGINT, signal.default_int_handler)
