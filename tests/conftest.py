import contextlib
import gc
import os
import signal

# As the command has it. This must come before NumPy loads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import settings

from dopplernet.deploy.local.mosquitto import LocalMosquitto, find_mosquitto
from dopplernet.deploy.local.postgres import LocalPostgres, find_postgres
from dopplernet.deploy.local.virtual import VirtualNetwork
from dopplernet.deploy.wiring.run import Run
from tests.live import LiveRun
from tests.stores import HostClock
from tests.support import Bystander, dopplernet, need, site_like

# A shell starts a background job with Ctrl-C ignored, and the commands under test would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)
gc.set_threshold(50_000, 20, 20)  # as the command has it
settings.register_profile("seeded", derandomize=True, max_examples=60, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_sessionstart():
    """Once and before the workers start, so that no test waits for the compiler."""
    if "PYTEST_XDIST_WORKER" not in os.environ:
        dopplernet("prepare", patience_s=1800)


@pytest.fixture(autouse=True, scope="module")
def own_runs(tmp_path_factory):
    """So that no test finds a run of the user's."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_RUNTIME_DIR", str(tmp_path_factory.mktemp("runtime")))
        yield


@pytest.fixture
def mosquitto():
    need(find_mosquitto(), "Mosquitto is not installed")
    with LocalMosquitto() as broker:
        yield broker


@pytest.fixture(scope="session")
def postgres():
    need(find_postgres(), "PostgreSQL is not installed")
    with LocalPostgres() as server:
        yield server


@pytest.fixture(params=["sqlite", "postgres"])
def database(request, tmp_path):
    """An empty one, of each kind."""
    if request.param == "sqlite":
        return str(tmp_path / "store.sqlite")
    return request.getfixturevalue("postgres").new_database()


@pytest.fixture
def host_clock(monkeypatch):
    monkeypatch.setattr("dopplernet.deploy.wiring.builders.store.read_wall_clock", clock := HostClock())
    return clock


@pytest.fixture
def live(tmp_path):
    runs = []
    yield lambda *flags, **named: runs.append(LiveRun(tmp_path / "out", *flags, **named)) or runs[-1]
    for run in runs:
        run.process.kill()
        run.process.wait()


@pytest.fixture
def running(tmp_path):
    @contextlib.asynccontextmanager
    async def running(name="walk", seed=0, recorded=False, **sections):
        network = VirtualNetwork(
            Run(site_like(name, **sections), tmp_path / "recording.mcap" if recorded else None, seed)
        )
        heard = await Bystander(network.hub, name).listen()
        async with network:
            yield network, heard

    return running
