"""Options for the tests that need more than tools/setup provides, and fixtures that many tests share."""

import signal

import pytest

from hpcnrg.parallel.environment import limit_threads

limit_threads()  # before NumPy loads

OPTIONAL = ("hosts", "install", "mpio", "slow", "slurm")
SLOWEST_FILES = ("test_vertex.py", "test_real_frequency.py", "test_accuracy.py", "test_parallel.py", "test_restart.py")


def pytest_addoption(parser):
    for name in OPTIONAL:
        parser.addoption(f"--with-{name}", action="store_true", help=f"run the tests marked {name}, or fail")


def pytest_ignore_collect(collection_path, config):
    """tests/mpi runs on several ranks at once. The tests outside it launch it."""
    if collection_path.name == "mpi" and not config.getoption("--with-mpi"):
        return True
    return None


def pytest_collection_modifyitems(items):
    """The slowest files start first, so that the workers finish together."""
    places = {name: place for place, name in enumerate(SLOWEST_FILES)}
    items.sort(key=lambda item: places.get(item.path.name, len(places)))


def pytest_runtest_setup(item):
    for name in OPTIONAL:
        if item.get_closest_marker(name) and not item.config.getoption(f"--with-{name}"):
            pytest.skip(f"needs --with-{name}, which .ci/run gives")


@pytest.fixture(autouse=True)
def keep_signal_handlers():
    """The command line takes over the signals for good, which would leave pytest deaf to Ctrl-C."""
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)}
    yield
    for number, handler in handlers.items():
        if handler is not None:
            signal.signal(number, handler)


@pytest.fixture(scope="session")
def unbroken(tmp_path_factory):
    """The output folder of a serial run of the tiny input. Copy it before changing it."""
    from tests.harness.commands import call, write_input

    folder = tmp_path_factory.mktemp("unbroken")
    assert call("run", write_input(folder), "--out", folder / "out", "--no-plot").code == 0
    return folder / "out"
