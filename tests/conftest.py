import gc
import json
import os
import shlex

import pytest
from filelock import FileLock

from tests.support import UNOPTIMIZED, run_cli

#: The files that take longest. They start first, so that the workers end together. The very first
#: makes the demo, before another worker would have to wait for it.
LONGEST = """
test_docs test_tutorials c/test_project hls/test_kernels verify/test_verify boards/test_devices
conversion/test_spellings text/test_deployment attention/test_deployment recurrent/test_deployment
verilog/test_stages verilog/test_synthesis compiler/test_engines test_engines c/test_engine
training/test_distributed verify/test_no_false_alarm verify/test_seeded_faults verilog/test_networks
verilog/test_project
"""


def pytest_configure():
    """Garbage collections that scan all of torch would take a tenth of the tests' time."""
    gc.set_threshold(50_000)


def pytest_collection_finish():
    gc.freeze()


def pytest_collection_modifyitems(items):
    places = {f"tests/{name}.py": place for place, name in enumerate(LONGEST.split())}
    items.sort(key=lambda item: places.get(item.nodeid.partition("::")[0], len(places)))


@pytest.fixture(scope="session")
def shared_folder(tmp_path_factory):
    """One folder for the whole run, the same in every worker process."""
    base = tmp_path_factory.getbasetemp()
    return base.parent if "PYTEST_XDIST_WORKER" in os.environ else base


@pytest.fixture(scope="session", autouse=True)
def _private_cache(shared_folder):
    """Builds are made anew in every run, and stay out of the user's cache."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("VECQ_HW_CACHE", os.environ.get("VECQ_HW_CACHE", str(shared_folder / "cache")))
        yield


@pytest.fixture
def unoptimized(monkeypatch):
    """For a test that would spend its time optimizing C++. Others keep the engines' own flags."""
    monkeypatch.setenv("CXX", shlex.quote(str(UNOPTIMIZED)))


@pytest.fixture(scope="session")
def demo_run(shared_folder):
    """The folder that `vecq-hw demo` wrote, its figures, and what it put on standard error."""
    folder, record = shared_folder / "demo é 1", shared_folder / "demo.json"
    with FileLock(shared_folder / "demo.lock"):
        if not record.exists():
            done = run_cli("demo", "--out", folder, "--json")
            assert done.returncode == 0, done.stderr
            record.write_text(json.dumps([json.loads(done.stdout), done.stderr]))
    return folder, *json.loads(record.read_text())


@pytest.fixture(scope="session")
def demo_folder(demo_run):
    return demo_run[0]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _no_skips_in_ci((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _no_skips_in_ci((yield))


def _no_skips_in_ci(report):
    if report.skipped and os.environ.get("VECQ_HW_NO_SKIPS"):
        report.outcome, report.longrepr = (
            "failed",
            f"skipped where nothing may be: {report.longrepr}",
        )
    return report
