"""Runs inside cocotb: cocotbext-axi on the ports of the project in the working folder."""

import os
import random
import runpy
from pathlib import Path

import cocotb
import numpy as np
from cocotb.clock import Clock
from cocotb.task import bridge, resume
from cocotb.triggers import ClockCycles
from cocotbext.axi import AxiStreamBus, AxiStreamSink, AxiStreamSource

from tests.boards.dma import Overlay

HOST = runpy.run_path("host.py")
with np.load("case.npz") as case:
    X, Y = ([case[name] for name in case if name[0] == letter] for letter in "xy")
WEIGHTS = [path.read_bytes() for path in Path().glob("weights.bin")]
BATCHED = os.environ["COCOTB_TOPLEVEL"] == "system"


class Fabric:
    def __init__(self, dut):
        self.dut, pauses = dut, random.Random(0)
        self.sources = [self._end(AxiStreamSource, f"in{i}") for i in range(len(X))]
        self.sources += [self._end(AxiStreamSource, "weights") for _ in WEIGHTS]
        self.sinks = [self._end(AxiStreamSink, f"out{i}") for i in range(len(Y))]
        for end in self.sources + self.sinks:
            end.log.setLevel("ERROR")
            end.set_pause_generator(iter(lambda: pauses.random() < 0.3, None))
        dut.ap_rst_n.value = 0
        Clock(dut.ap_clk, 10, "ns").start(start_high=False)

    def _end(self, kind, name):
        bus = AxiStreamBus.from_prefix(self.dut, name)
        return kind(bus, self.dut.ap_clk, self.dut.ap_rst_n, reset_active_level=False)

    async def reset(self):
        self.dut.ap_rst_n.value = 0
        await ClockCycles(self.dut.ap_clk, 2)
        for end in self.sources + self.sinks:
            end.clear()
        self.dut.ap_rst_n.value = 1

    def send(self, index, data):
        self.sources[index].send_nowait(data)

    def has_sent(self, index):
        return self.sources[index].idle()

    def receive(self, index):
        return None if self.sinks[index].empty() else bytes(self.sinks[index].recv_nowait().tdata)

    @resume
    async def pass_time(self):
        await ClockCycles(self.dut.ap_clk, 3)


def assert_outputs(outputs, rows=slice(None)):
    for got, expected in zip(outputs, Y, strict=True):
        np.testing.assert_array_equal(got, expected[rows])


@cocotb.test(timeout_time=1, timeout_unit="ms")
async def packets_end_where_they_should_after_a_reset_in_mid_frame(dut):
    fabric, batches = Fabric(dut), [slice(0, 1), slice(1, 4), slice(4, 5), slice(5, None)]
    for cycles in (41, 0):
        await fabric.reset()
        for data in WEIGHTS:
            fabric.send(len(X), data)
        for rows in batches:
            for i, frames in enumerate(HOST["pack"]([x[rows] for x in X])):
                fabric.send(i, frames.tobytes())
        await ClockCycles(dut.ap_clk, cycles)
    await ClockCycles(dut.ap_clk, 400)
    for rows in batches if BATCHED else [slice(i, i + 1) for i in range(len(X[0]))]:
        assert_outputs(HOST["unpack"]([(await sink.recv()).tdata for sink in fabric.sinks]), rows)
    await ClockCycles(dut.ap_clk, 50)
    assert all(sink.empty() and sink.idle() for sink in fabric.sinks)


@cocotb.test(timeout_time=1, timeout_unit="ms")
async def the_host_runs_through_pynqs_dma_driver(dut):
    fabric = Fabric(dut)
    await fabric.reset()

    @bridge
    def on_the_processor():
        overlay = Overlay(fabric, len(X + WEIGHTS), len(Y))
        if WEIGHTS:
            HOST["load_weights"](HOST["weight_channel"](overlay), overlay.allocate, timeout=600)
        for rows in (slice(None), slice(2, 5)):
            inputs, channels = [x[rows] for x in X], HOST["channels"](overlay)
            assert_outputs(HOST["run"](inputs, *channels, overlay.allocate, timeout=600), rows)
        return [port for port, _ in overlay.transfers]

    transfers = await on_the_processor()
    assert transfers.count("in0") == 2
    assert transfers.count("out0") == (2 if BATCHED else len(X[0]) + 3)
