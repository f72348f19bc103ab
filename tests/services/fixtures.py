"""Real services for tests, one of each for a whole run. What is missing skips, and says why."""

import pytest

from tests.services.kafka import Kafka
from tests.services.mosquitto import Mosquitto
from tests.services.postgres import Postgres
from tests.services.programs import or_skip


@pytest.fixture(scope="session")
def kafka():
    with or_skip(Kafka) as broker:
        yield broker


@pytest.fixture(scope="session")
def postgres():
    with or_skip(Postgres) as server:
        yield server


@pytest.fixture(scope="session")
def mosquitto():
    with or_skip(Mosquitto) as broker:
        yield broker


@pytest.fixture(params=["sqlite", "postgresql"])
def store_location(request, tmp_path):
    """Where an empty store can go, on each database in turn."""
    if request.param == "sqlite":
        return str(tmp_path / "onebit.db")
    return request.getfixturevalue("postgres").create_database()
