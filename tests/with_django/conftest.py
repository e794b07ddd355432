import pytest

from tests.with_django.site import Site, SQLiteFiles

collect_ignore = ["project"]


@pytest.fixture
def site(tmp_path):
    site = Site(tmp_path, SQLiteFiles(tmp_path))
    yield site
    site.close()
