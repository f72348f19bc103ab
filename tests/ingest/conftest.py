import pytest

from ingest import Store
from tests.ingest.support import SURVEY


@pytest.fixture
def store(tmp_path):
    """A SQLite store that holds the survey."""
    with Store(tmp_path / "onebit.db") as opened:
        opened.add_survey(SURVEY)
        yield opened


@pytest.fixture
def any_store(store_location):
    """The same on each database in turn."""
    with Store(store_location) as opened:
        opened.add_survey(SURVEY)
        yield opened
