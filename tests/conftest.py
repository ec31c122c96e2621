import asyncio
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the command does, before numpy loads
# Or each of the many processes that the tests start would compile all of our source again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

settings.register_profile(
    "quick",
    max_examples=40,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public recordings that may lie beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the sample recordings are not beside this checkout")
    return folder


@pytest.fixture(autouse=True, scope="session")
def operator_home(tmp_path_factory):
    """Keeps the tests' daemons out of the account's own list and its arrays' records."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("FCF_RIG_HOME", str(tmp_path_factory.mktemp("home")))
        yield


@pytest.fixture(autouse=True)
def home_of_its_own(operator_home, tmp_path_factory, monkeypatch):
    """Dose and bars carry over between sessions, but must not between tests."""
    monkeypatch.setenv("FCF_RIG_HOME", str(tmp_path_factory.mktemp("home")))


def pytest_collection_modifyitems(items):
    """The estimators' files are brief. Left to the last, they let parallel workers end together."""
    brief = Path(__file__).with_name("estimators")
    items.sort(key=lambda item: item.path.is_relative_to(brief))


def pytest_asyncio_loop_factories():
    """The daemon's own. Windows's default cannot watch a ZeroMQ socket."""
    return {"selector": asyncio.SelectorEventLoop}
