"""A generated project as a library of other build systems.

Arduino's builder is the real one. ESP-IDF and Zephyr are stand-ins for the few commands of theirs
that the project calls, which read its files the way those systems do.
"""

import json
import subprocess

import pytest

from tests import op_cases
from tests.support import need_tool
from vecq_hw._files import SharedFolderWarning, write_project
from vecq_hw.backends import c
from vecq_hw.sim import plain

GRAPH = op_cases.CASES["add"]()
#: A function that gives 0 if the model NAME is right on inputs of ones.
CHECK = """
#include "NAME.h"
static int check_NAME(void)
{
    static NAME_arena arena;
    uint8_t a[36];
    int8_t b[36];
    int64_t y[36];
    for (int i = 0; i < 36; i++) a[i] = 1, b[i] = 1;
    NAME_run(a, b, y, &arena);
    return y[35] != EXPECTED;
}
"""


def check(name):
    ones = [0 * x[:1] + 1 for x in op_cases.input_codes(GRAPH)]
    expected = plain.run(GRAPH, ones)[0].flat[35]
    return CHECK.replace("NAME", name).replace("EXPECTED", f"{expected}LL")


def run(folder, *command):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def configure(root, lines, *options, names=("digits",)):
    """An application with the project in its folder `library`."""
    calls = " | ".join(f"check_{name}()" for name in names)
    (root / "main.c").write_text(
        "".join(map(check, names)) + f"int main(void) {{ return {calls}; }}"
    )
    head = "cmake_minimum_required(VERSION 3.16)\nproject(app C)\nadd_executable(app main.c)\n"
    (root / "CMakeLists.txt").write_text(head + lines)
    run(root, need_tool("cmake"), "-B", "build", "-DCMAKE_EXPORT_COMPILE_COMMANDS=1", *options)


def build_and_run(root):
    run(root, "cmake", "--build", "build")
    run(root, root / "build/app")


@pytest.fixture
def root(tmp_path):
    write_project(tmp_path / "an app/library", "digits", c.render(GRAPH, name="digits"))
    return tmp_path / "an app"


def test_cmake_optimizes_unless_the_user_chose(root):
    def levels(*options, lines=""):
        configure(root, lines + "add_subdirectory(library)", *options)
        commands = json.loads((root / "build/compile_commands.json").read_text())
        (command,) = (entry["command"] for entry in commands if entry["file"].endswith("digits.c"))
        return [word for word in command.split() if word.startswith("-O")]

    assert levels("-DCMAKE_C_FLAGS=-DX-O") == ["-O2"]
    assert levels(lines="add_compile_options(-O1)\n") == ["-O1"]
    assert levels("-DCMAKE_C_FLAGS=-Os") == ["-Os"]
    assert levels("-DCMAKE_C_FLAGS=", "-DCMAKE_BUILD_TYPE=Debug") == []


IDF = """
function(idf_component_register)
  cmake_parse_arguments(given "" "" "SRCS;INCLUDE_DIRS" ${ARGN})
  add_library(component STATIC ${given_SRCS})
  target_include_directories(component PUBLIC ${given_INCLUDE_DIRS})
endfunction()
"""


def test_esp_idf_reads_it_as_a_script_and_then_as_a_component(root):
    script = 'macro(idf_component_register)\nmessage(STATUS "${ARGN}")\nreturn()\nendmacro()\n'
    (root / "early.cmake").write_text(script + "include(library/CMakeLists.txt)")
    assert "digits.c;digits_edges.c" in run(root, need_tool("cmake"), "-P", "early.cmake")
    component = 'set(COMPONENT_DIR "${CMAKE_SOURCE_DIR}/library")\nadd_subdirectory(library)\n'
    configure(root, IDF + component + "target_link_libraries(app component)")
    build_and_run(root)


def test_within_another_esp_idf_component_it_is_a_plain_library(root):
    inside = 'set(COMPONENT_DIR "${CMAKE_SOURCE_DIR}")\nadd_subdirectory(library)\n'
    configure(root, IDF + inside + "get_target_property(kind digits::network TYPE)")


ZEPHYR = """
macro(zephyr_library)
  add_library(module STATIC)
endmacro()
function(zephyr_library_sources)
  target_sources(module PRIVATE ${ARGN})
endfunction()
function(zephyr_include_directories)
  target_include_directories(app PRIVATE ${ARGN})
endfunction()
"""


@pytest.mark.slow
def test_a_zephyr_module_holds_every_model_of_its_folder(root):
    with pytest.warns(SharedFolderWarning):
        write_project(root / "library", "words", c.render(GRAPH, name="words"))
    folder = (root / "library/zephyr/module.yml").read_text().split("cmake:")[1].strip()
    lines = f"add_subdirectory(library/{folder})\ntarget_link_libraries(app module)"
    configure(root, ZEPHYR + lines, names=("digits", "words"))
    build_and_run(root)


def test_platformio_builds_neither_the_bench_nor_the_emulators_files(root):
    library, chosen = root / "library", set()
    for rule in json.loads((library / "library.json").read_text())["build"]["srcFilter"]:
        matches = set(library.glob(rule[2:-1]))
        chosen = chosen | matches if rule[0] == "+" else chosen - matches
    assert {library / "digits.c", library / "digits_edges.c"} <= chosen
    assert not any("main(" in path.read_text() for path in chosen)


@pytest.mark.slow
def test_an_arduino_sketch_keeps_its_own_main(root):
    for folder in ("sketch", "build"):
        (root / folder).mkdir()
    sketch = (
        check("digits") + "void setup() { digitalWrite(13, check_digits()); }\nvoid loop() {}\n"
    )
    (root / "sketch/sketch.ino").write_text(sketch)
    hardware = "-hardware /usr/share/arduino/hardware -hardware /usr/share/arduino-builder"
    board = "-tools /usr/bin -fqbn arduino:avr:mega:cpu=atmega2560"
    options = [*f"{hardware} {board}".split(), "-libraries", root, "-build-path", root / "build"]
    options += ["-prefs", "compiler.cpp.extra_flags=-DDECIMAL_DIG=9"]  # Debian's core lacks it
    run(root, need_tool("arduino-builder"), *options, "sketch/sketch.ino")
    symbols = run(root, "avr-nm", "build/sketch.ino.elf")
    assert "timer0_millis" in symbols and "printf" not in symbols
