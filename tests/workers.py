"""A pytest plugin that shares the tests among the workers, a file at a time, and the cores among the tests.

A simulated device cannot wait for a core: its samples come by the clock. So one worker runs those tests first, in turn,
and a worker lowers its priority for all others. Meanwhile the rest run what has no real clock, and so can wait.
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
CLOCKLESS = ("tests/nodes/test_", "tests/estimator/", "tests/nodes/store/test_restart.py")
# These come next, so that no worker is left with one of them at the end.
LONG = (
    "tests/cli/test_run.py",
    "tests/test_docs.py",
    "tests/cli/test_store.py",
    "tests/nodes/gateway/test_page.py",
    "tests/cli/test_experiment.py",
    "tests/test_release.py",
    "tests/cli/test_limits_under_a_cap.py",
    "tests/nodes/store/test_faults.py",
    "tests/cli/test_table_limits.py",
    "tests/cli/test_run_inlet.py",
    "tests/jit/",
)
LOW_PRIORITY = min(os.nice(0) + 10, 19)


class DevicesTogether(LoadFileScheduling):
    def _split_scope(self, nodeid):
        return "devices" if nodeid.startswith(DEVICES) else super()._split_scope(nodeid)


def pytest_xdist_make_scheduler(config, log):
    return DevicesTogether(config, log)


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: [not item.nodeid.startswith(group) for group in (DEVICES, CLOCKLESS, LONG)])


def pytest_runtest_setup(item):
    if not item.nodeid.startswith(DEVICES):
        os.setpriority(os.PRIO_PROCESS, 0, LOW_PRIORITY)
