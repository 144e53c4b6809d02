"""A pytest plugin that runs as many tests as fit in a given time, in an order that a seed fixes.

CI seeds it with the commit, so successive commits run different slow tests, and a failure can be repeated.
"""

import contextlib
import hashlib
import os
import threading

import psutil
import pytest


def pytest_addoption(parser):
    parser.addoption("--slice", metavar="SEED", help="order the tests by this seed, and stop after --slice-seconds")
    parser.addoption("--slice-seconds", type=float, default=60)


def slice_order(seed, node_id):
    """A sort key that keeps each file's tests together, since they compile the same kernels."""
    file = node_id.partition("::")[0]
    return [hashlib.sha256(f"{seed} {name}".encode()).digest() for name in (file, node_id)]


def pytest_configure(config):
    if seed := config.getoption("slice"):
        config.pluginmanager.register(Slice(seed, config.getoption("slice_seconds")))
        # The first failure then ends the run with its report, which the end of the slice would lose.
        config.option.maxfail = 1


class Slice:
    def __init__(self, seed, seconds):
        self.seed, self.passed, self.running = seed, 0, ""
        self.timer = threading.Timer(seconds, self.end)
        self.timer.daemon = True
        self.output = os.dup(1)

    def pytest_collection_modifyitems(self, items):
        items.sort(key=lambda item: slice_order(self.seed, item.nodeid))
        self.timer.start()

    def pytest_runtest_logstart(self, nodeid):
        self.running = nodeid

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtest_logreport(self, report):
        self.passed += report.when == "call" and report.passed
        if report.failed:
            self.timer.cancel()

    def end(self):
        """Leave at once, since an exception raised inside the compiler would read as a failure."""
        os.write(self.output, f"\nslice {self.seed}: {self.passed} passed; time ran out in {self.running}\n".encode())
        for child in psutil.Process().children(recursive=True):
            with contextlib.suppress(psutil.Error):
                child.kill()
        os._exit(0)
