"""A pytest plugin that shares the tests among the workers, a file at a time, and the cores among the tests.

A simulated device cannot wait for a core: its samples come by the clock. So one worker runs those tests first, one after
another, and a worker lowers its priority for all others. Then come the longest files, so that none is left for the end.
"""

import os

from xdist.scheduler import LoadFileScheduling

DEVICES = (
    "tests/hardware/drivers/",
    "tests/hardware/simulators/",
    "tests/cli/test_devices.py",
    "tests/cli/test_doctor_radios.py",
    "tests/cli/test_orders.py",
)
LONGEST = (
    "tests/nodes/test_survey.py",
    "tests/cli/test_run.py",
    "tests/estimator/tracking/test_integrity.py",
    "tests/test_docs.py",
    "tests/cli/test_store.py",
    "tests/nodes/gateway/test_page.py",
    "tests/nodes/store/test_restart.py",
    "tests/estimator/survey/test_survey.py",
    "tests/nodes/test_robot.py",
    "tests/test_release.py",
)
LOW_PRIORITY = min(os.nice(0) + 15, 19)


class DevicesTogether(LoadFileScheduling):
    def _split_scope(self, nodeid):
        return "devices" if nodeid.startswith(DEVICES) else super()._split_scope(nodeid)


def pytest_xdist_make_scheduler(config, log):
    return DevicesTogether(config, log)


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: (not item.nodeid.startswith(DEVICES), not item.nodeid.startswith(LONGEST)))


def pytest_runtest_setup(item):
    if not item.nodeid.startswith(DEVICES):
        os.setpriority(os.PRIO_PROCESS, 0, LOW_PRIORITY)
