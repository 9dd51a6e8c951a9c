"""`verify` fails on every seeded fault, and passes the same models without one."""

from dataclasses import replace

import pytest

import vecq_hw
from tests.support import need_tool
from tests.verify.faults import in_compiler, in_file, in_kernels, models
from vecq_hw.backends import builds
from vecq_hw.reference import Precision, rounding
from vecq_hw.verify import comparison, live, verify
from vecq_hw.verify.engine import EngineCheck

pytestmark = pytest.mark.filterwarnings("ignore::vecq_hw.errors.FootprintWarning")

TOOLS = {"c": "cc", "hls": "g++", "verilog": "verilator"}


def with_compiler_fault(name):
    model, make = in_compiler.FAULTS[name]
    return verify(make(), models.blank(model))


def with_file_fault(name):
    model, file, x = in_file.exported()
    file = models.edited(file, in_file.FAULTS[name]) if name else file
    return verify(vecq_hw.compile_qonnx(file), x, model=model)


def test_there_are_over_200():
    assert sum(len(kind.FAULTS) for kind in (in_compiler, in_file, in_kernels)) > 200


@pytest.mark.parametrize("name", models.MODELS)
def test_sound_model(name):
    _, graph, x = models.built(name)
    assert not graph.inexact
    assert verify(graph, x).passed and verify(graph, models.blank(name)).passed


@pytest.mark.parametrize("name", in_compiler.FAULTS)
def test_fault_of_the_compiler_with_a_blank_sample(name):
    assert with_compiler_fault(name).difference.against == "exact"


def test_sound_file():
    result = with_file_fault(None)
    assert result.passed, result.difference
    assert result.weights_compared == 4 * 2 * 9 + 4 * 4 * 9 + 36 * 8 + 8 * 3


@pytest.mark.parametrize("name", in_file.FAULTS)
def test_fault_in_the_file(name):
    found = with_file_fault(name).difference
    assert found.against == "torch"
    if "weight" in name:
        assert (found.found_on, found.layer) == ("weights", name.split()[-1])


@pytest.fixture
def with_kernel_fault(monkeypatch, unoptimized):
    real = builds.cached

    def run(engine, number):
        need_tool(TOOLS[engine])
        monkeypatch.setenv("FAULT", str(number))
        monkeypatch.setattr(
            builds, "cached", lambda kind, files, *a: real(kind, in_kernels.seeded(kind, files), *a)
        )
        # To find the first wrong node would take a build for each cut of the graph.
        monkeypatch.setattr(EngineCheck, "_located", lambda self, codes, found: found)
        _, graph, x = models.built("every_kernel")
        return verify(replace(graph), x, engine=engine)

    return run


@pytest.mark.slow
@pytest.mark.parametrize("engine", in_kernels.ENGINES)
def test_sound_kernels(with_kernel_fault, engine):
    result = with_kernel_fault(engine, 0)
    assert result.passed, result.difference


@pytest.mark.slow
@pytest.mark.parametrize("name", in_kernels.FAULTS)
def test_fault_in_a_kernel(with_kernel_fault, name):
    engine, fault = in_kernels.FAULTS[name]
    found = with_kernel_fault(engine, in_kernels.number(engine, fault)).difference
    assert found.against.split()[0] == engine


def _a_millionth_of_a_code(self, slack=0):
    return self.between(rounding.FLOAT64, 1e-6)


LOOSENED = [
    (rounding.Rounding, "allowed", _a_millionth_of_a_code, "one_threshold 0 in op 0 of wide_sums"),
    (comparison, "_LAST_BIT", 2.0**-18, "output scale of wide_sums"),
    (comparison, "_OUTPUT", Precision(2.0**-24), "output scale of every_kernel"),
    (live, "_SCALE_ERROR", 2.0**-15, "weight scale of first"),
    (live, "FLOAT32", Precision(2.0**-18), "bias of last"),
]


@pytest.mark.parametrize(
    ("owner", "name", "loose", "fault"), LOOSENED, ids=[x[1] for x in LOOSENED]
)
def test_the_faults_are_fine_enough_to_notice_a_loosened_tolerance(
    monkeypatch, owner, name, loose, fault
):
    """Were a tolerance this loose, the test of that fault would fail."""
    monkeypatch.setattr(owner, name, loose)
    result = (with_file_fault if fault in in_file.FAULTS else with_compiler_fault)(fault)
    assert result.passed or (name == "_SCALE_ERROR" and result.difference.found_on != "weights")
