"""A pytest plugin that runs only the quick tests.

A test is quick unless it is marked `slow`, or it needs a process, a server or a simulated device on a real clock.
Those needs are not declared: a test is skipped at the moment that it or one of its fixtures reaches for one.
"""

import logging
import os
import sys

import pytest

# Python's own names for these acts. A browser and a database server are processes too.
OUTSIDE_EVENTS = {"subprocess.Popen", "os.fork", "os.posix_spawn", "os.system", "socket.bind", "socket.connect"}
REASON = "it needs a process, a server or a device, so it is left to `make test`"


class NotQuick(pytest.skip.Exception, SystemExit):
    """asyncio lets a SystemExit out of any task, so no test is left waiting for a task that has been stopped."""


class Guard:
    def __init__(self):
        self.is_armed = False
        self.has_tripped = False

    def trip(self):
        if self.is_armed:
            self.has_tripped = True
            raise NotQuick(REASON)

    def audit(self, event, _):
        if event in OUTSIDE_EVENTS:
            self.trip()


guard = Guard()


def pytest_configure(config):
    sys.addaudithook(guard.audit)
    config.option.reportchars = "fE"  # hundreds of skips would bury a failure
    # A test that was cut short leaves coroutines that never ran, and tasks that nobody asked for their result.
    logging.getLogger("asyncio").addFilter(lambda record: not (record.exc_info and record.exc_info[0] is NotQuick))
    config.addinivalue_line("filterwarnings", "ignore::pytest.PytestUnraisableExceptionWarning")


def pytest_collection_modifyitems(config, items):
    config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("slow")])
    items[:] = [item for item in items if not item.get_closest_marker("slow")]


@pytest.fixture(autouse=True)
def no_terminals(monkeypatch):
    """Simulated serial devices sit behind a terminal, and Python raises no audit event for one."""
    monkeypatch.setattr(os, "openpty", guard.trip)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol():
    guard.is_armed = True
    guard.has_tripped = False
    try:
        return (yield)
    finally:
        guard.is_armed = False


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """The skip may have been raised in a task or a thread, and have reached the test as some other failure."""
    report = yield
    if guard.has_tripped and report.failed:
        report.outcome = "skipped"
        report.longrepr = (str(item.path), 0, REASON)
    return report
