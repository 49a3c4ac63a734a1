import pytest

from assayline.server.app import create_app
from tests.support.api import ADMIN_KEY, Api
from tests.support.archive import Plant, copy_of, drop
from tests.support.dairy import Dairy
from tests.support.servers import Service


@pytest.fixture(scope="package")
def template(new_database):
    """A database with a butter line that has measured nothing yet, and that line."""
    with Service(database_url=(url := new_database()), admin_key=ADMIN_KEY) as service, Api(service.url) as api:
        dairy = Dairy(api)
    dairy.api = None
    return url, dairy


@pytest.fixture(scope="package")
def app():
    return create_app()


@pytest.fixture
def open_plant(app, template, tmp_path):
    """A function that opens a plant on a database, by default a new one. Only one may be open at a time."""
    (folder := tmp_path / "archive").mkdir()
    return lambda url=None: Plant(app, url or copy_of(template[0]), folder, template[1])


@pytest.fixture
def plant(open_plant):
    with open_plant() as plant:
        yield plant
    drop(plant.url)
