import pytest

from tests.runner.harness import Project


@pytest.fixture
def project(tmp_path):
    project = Project(tmp_path)
    yield project
    project.close()


@pytest.fixture(params=[(), ("-j2",)], ids=["serial", "parallel"])
def mode(request):
    """The flags for each way of running, where the two must behave alike."""
    return request.param


@pytest.fixture(
    params=[(), pytest.param(("-j2",), marks=pytest.mark.slow)], ids=["serial", "parallel"]
)
def any_mode(request):
    """Like `mode`, where a worker only runs the serial code. The quick suite checks it once."""
    return request.param
