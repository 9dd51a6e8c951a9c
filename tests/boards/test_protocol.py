"""The host's end of the line, against the generated C and the bridge's RTL."""

import binascii
import dataclasses
import os
import threading
import time

import numpy as np
import pytest
import serial

import vecq_hw
from tests.boards import devices, line
from tests.boards.conftest import many_ports
from tests.boards.line import Line
from tests.hardware import designs
from tests.op_cases import CASES, input_codes
from vecq_hw import VecQError, ir
from vecq_hw.device import Device, DeviceError
from vecq_hw.device.digest import digest_of
from vecq_hw.sim import plain

DAMAGE = [line.flip, line.lose_a_byte, line.repeat_a_byte, line.split, line.lose_the_end]


@pytest.fixture(scope="module")
def ports_rtl(ports_graph, tmp_path_factory):
    """Three lanes a port, so that the last beats are not full."""
    folder, plan = tmp_path_factory.mktemp("rtl"), designs.folded(ports_graph, lambda: 3)
    vecq_hw.generate(ports_graph, "verilog", folder, plan=plan, board="ulx3s", baud=3_125_000)
    return devices.simulated_rtl(folder, plan.design.latency)


@pytest.fixture(params=["ports_firmware", pytest.param("ports_rtl", marks=pytest.mark.slow)])
def command(request):
    return request.getfixturevalue(request.param)


def run_exactly(graph, device, count):
    codes = input_codes(graph, count)
    for got, expected in zip(device.runner(graph)(codes), plain.run(graph, codes), strict=True):
        np.testing.assert_array_equal(got, expected)


def framed(content):
    """The framing of docs/boards.md, written apart from the product's."""
    content += binascii.crc32(content).to_bytes(4, "little")
    escaped = (bytes([0x7D, b ^ 0x20]) if b in b"\x7d\x7e" else bytes([b]) for b in content)
    return b"\x7e" + b"".join(escaped) + b"\x7e"


def content_of(frame):
    first, *escaped = frame.strip(b"\x7e").split(b"\x7d")
    return (first + b"".join(bytes([part[0] ^ 0x20]) + part[1:] for part in escaped))[:-4]


def rewritten(change):
    """A fault that the checksum does not show."""
    return lambda frame, _: framed(change(content_of(frame)))


def test_every_port_and_tag_goes_through(ports_graph, command):
    with Line(command) as wire, Device(wire.port, timeout=10) as device:
        run_exactly(ports_graph, device, 260)
    assert (device.retries, len(device.cycles)) == (0, 260)


def test_the_frames_are_as_documented(ports_graph, command):
    head = b"\x7e\x01" + digest_of(ports_graph)
    inputs = bytes(9 + 18 + 5 + 8)
    answers = {
        b"\x01\x7e": 0x81,
        b"\x02\x7e" + inputs: 0x82,
        b"\x02\x7e" + inputs[1:]: 0x83,
        b"\x02\x7e" + inputs * 30: 0x83,
        b"\x01\x7e\x00": 0x83,
        b"\x03\x7e" + inputs: 0x83,
    }
    with Line(command) as wire, serial.Serial(wire.port, timeout=30) as port:
        for request, status in answers.items():
            port.write(framed(request))
            frame = port.read(1) + port.read_until(b"\x7e")
            reply = content_of(frame)
            assert framed(reply) == frame and reply[:11] == bytes([status]) + head
            assert reply[15:] == bytes(9 * 4 + 5 * 2 + 9 + 8 if status == 0x82 else 0)


@pytest.mark.parametrize("side", ["requests", "replies"])
def test_each_fault_ends_in_a_retry(ports_graph, command, side):
    kinds = [*DAMAGE, line.lose_all, line.twice, line.after_noise]
    kinds += [line.power_cycle] * (side == "requests")
    faults = {side: dict(enumerate(kinds, 1))}
    with Line(command, **faults) as wire, Device(wire.port, timeout=0.5) as device:
        run_exactly(ports_graph, device, 12)
    assert wire.injected == len(kinds) and device.retries >= len(DAMAGE)


def test_a_code_out_of_range_never_reaches_the_c_network(ports_graph, ports_firmware):
    beyond = rewritten(lambda request: request[:29] + b"\x04" + request[30:])
    with (
        Line(ports_firmware, requests={1: beyond}) as wire,
        Device(wire.port, timeout=30) as device,
    ):
        run_exactly(ports_graph, device, 3)
    assert device.retries == 1


def test_retries_leave_a_busy_device_time_to_recover(ports_graph, ports_firmware):
    arrivals = [time.monotonic()]

    def spoiled_while_busy(frame, wire):
        arrivals.append(time.monotonic())
        is_busy = wire.exchanges == 2 and arrivals[-1] - arrivals[-2] < 0.3
        return line.flip(frame, wire) if is_busy else frame

    with Line(ports_firmware, spoiled_while_busy) as wire, Device(wire.port, timeout=30) as device:
        run_exactly(ports_graph, device, 3)


def test_a_device_slower_than_the_timeout_is_waited_for(ports_graph, ports_firmware):
    def slowly(frame, _):
        time.sleep(0.3)
        return frame

    with Line(ports_firmware, replies=slowly) as wire, Device(wire.port, timeout=0.2) as device:
        run_exactly(ports_graph, device, 6)
    assert device.retries and device.timeout > 0.3


@pytest.mark.parametrize(
    ("faults", "message"),
    [
        ({"requests": line.lose_all}, r"6 attempts met with silence.*--timeout"),
        (
            {"replies": lambda frame, wire: frame * (wire.exchanges < 4)},
            "after 2 samples: .* silence",
        ),
        ({"replies": line.flip}, r"unreadable replies.* 115200 baud"),
        ({"replies": lambda frame, _: b"\xf0\x0f" * 9}, "unreadable replies"),
        ({"requests": line.flip}, "reach it damaged"),
        ({"replies": rewritten(lambda r: r[:2] + b"\x02" + r[3:])}, "speaks version 2"),
        ({"replies": {3: rewritten(lambda r: r[:3] + bytes(8) + r[11:])}}, "digest is 0{16},"),
        ({"replies": {2: lambda _, wire: wire.unplug()}}, "Lost /dev/"),
    ],
)
def test_a_lasting_fault_is_named(ports_graph, ports_firmware, faults, message):
    with Line(ports_firmware) as wire:
        with Device(wire.port, timeout=30) as device:  # waits until the firmware has started
            device.runner(ports_graph)
        wire.inject(**faults)
        with Device(wire.port, timeout=0.15) as device, pytest.raises(DeviceError, match=message):
            run_exactly(ports_graph, device, 5)


def test_an_echo_or_endless_chatter_is_no_answer(ports_graph):
    with Device("loop://", timeout=0.05) as device, pytest.raises(DeviceError, match="unreadable"):
        device.runner(ports_graph)
    master, slave = os.openpty()
    done = threading.Event()

    def chatter():
        while not done.wait(0.005):
            os.write(master, b"temperature ~21 C\n")

    with Device(os.ttyname(slave), timeout=0.05) as device:
        (thread := threading.Thread(target=chatter)).start()
        with pytest.raises(DeviceError, match="unreadable"):
            device.runner(ports_graph)
        done.set()
        thread.join()
    os.close(master)
    os.close(slave)


def test_a_device_that_stops_reading_does_not_block_the_host():
    master, slave = os.openpty()
    with Device(os.ttyname(slave), baud=4_000_000, timeout=0.01) as device:
        os.set_blocking(slave, False)
        with pytest.raises(BlockingIOError):
            while True:
                os.write(slave, bytes(1024))
        with pytest.raises(DeviceError, match="silence"):
            device.runner(designs.dense(4, 4))
    os.close(master)
    os.close(slave)


def test_another_model_is_named_by_both_digests(ports_graph, ports_firmware):
    other = designs.dense(4, 4)
    message = f"another model.* {digest_of(ports_graph).hex()}.* {digest_of(other).hex()}"
    with Line(ports_firmware) as wire, pytest.raises(DeviceError, match=message):
        vecq_hw.simulate(other, np.zeros((1, 1, 1, 4)), port=wire.port)


def test_ports_that_cannot_be_opened(ports_graph, ports_firmware, tmp_path):
    (tmp_path / "plain").write_text("keep")
    for port in (tmp_path / "missing", tmp_path / "plain", tmp_path, "nothing://here", ""):
        with pytest.raises(DeviceError, match="Cannot open"):
            Device(port)
    assert (tmp_path / "plain").read_text() == "keep"
    with Line(ports_firmware) as wire, Device(wire.port):
        with pytest.raises(DeviceError, match="another program is using it"):
            Device(wire.port)
        with pytest.raises(VecQError, match="Leave out the engine"):
            vecq_hw.simulate(ports_graph, [], "c", port=wire.port)
    for settings in ({"baud": 0}, {"timeout": float("nan")}, {"timeout": -1}):
        with pytest.raises(DeviceError, match="must be"):
            Device("loop://", **settings)


def test_the_digest_follows_the_function_and_not_the_names():
    assert len({digest_of(make()) for make in CASES.values()}) == len(CASES)
    assert digest_of(many_ports()) == digest_of(many_ports())
    graph = designs.dense(40, 40)
    assert digest_of(graph) == digest_of(designs.dense(40, 40, name="renamed"))
    (node,) = graph.nodes
    values = node.op.weights.values.copy()
    assert digest_of(_with_weights(graph, values.astype(np.int16))) == digest_of(graph)
    values.flat[800] *= -1
    assert digest_of(_with_weights(graph, values)) != digest_of(graph)


def _with_weights(graph, values):
    (node,) = graph.nodes
    op = dataclasses.replace(node.op, weights=ir.Weights(values))
    return dataclasses.replace(graph, nodes=(dataclasses.replace(node, op=op),))
