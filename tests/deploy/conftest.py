import pytest

from tests.deploy.plant import modbus_plant
from tests.deploy.rig import INPUTS, Gateway


@pytest.fixture(autouse=True)
def deploy_home(tmp_path, monkeypatch):
    monkeypatch.setenv("LGCN_DEPLOY_HOME", str(tmp_path / "home"))
    return tmp_path / "home"


@pytest.fixture(scope="module")
def plant():
    with modbus_plant(INPUTS) as port:
        yield port


@pytest.fixture
def gateway(tmp_path, plant):
    """Makes devices, and stops those that the test started."""
    made = []

    def make(name="mill", plant_port=plant, **options):
        made.append(Gateway(tmp_path / name, plant_port, **options))
        return made[-1]

    yield make
    for each in made:
        each.stop()
