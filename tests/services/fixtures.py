"""Real services for tests, one of each for a whole run. What is missing skips, and says why."""

import pytest

from tests.services.kafka import Kafka
from tests.services.mosquitto import Mosquitto
from tests.services.postgres import Postgres
from tests.services.processes import Missing, program


def _or_skip(make, *arguments):
    try:
        return make(*arguments)
    except Missing as error:
        pytest.skip(str(error))


@pytest.fixture(scope="session")
def kafka():
    with _or_skip(Kafka) as broker:
        yield broker


@pytest.fixture(scope="session")
def postgres():
    with _or_skip(Postgres) as server:
        yield server


@pytest.fixture(scope="session")
def mosquitto():
    with _or_skip(Mosquitto) as broker:
        yield broker


@pytest.fixture(scope="session")
def tool():
    """`tool("mosquitto_pub", "mosquitto-clients")` is a program's path, or skips the test."""
    return lambda name, package=None: _or_skip(program, name, package)


@pytest.fixture(params=["sqlite", "postgresql"])
def store_location(request, tmp_path):
    """Where an empty store can go, on each database in turn."""
    if request.param == "sqlite":
        return str(tmp_path / "onebit.db")
    return request.getfixturevalue("postgres").create_database()
