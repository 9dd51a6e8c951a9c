"""PYNQ's own DMA driver, on a model of the registers of AMD's AXI DMA (PG021, simple mode)."""

import runpy
import sys
import types
from unittest import mock

import numpy as np

from tests.boards.devices import oracles

CONTROL, STATUS, ADDRESS, LENGTH, RECEIVER = 0x00, 0x04, 0x18, 0x28, 0x30
HALTED, IDLE, INTERNAL_ERROR = 0x01, 0x02, 0x10


class Buffer(np.ndarray):
    """What `pynq.allocate` gives. The DMA sees `ram`, and the processor a cache of it."""

    def flush(self):
        self.ram[:] = self.tobytes()

    def invalidate(self):
        self[...] = np.frombuffer(self.ram, self.dtype).reshape(self.shape)


class Overlay:
    """`axi_dma_0` and so on, around a `fabric` with send, has_sent, receive and pass_time."""

    def __init__(self, fabric, inputs, outputs, length_bits=26):
        self.fabric, self.buffers, self.transfers = fabric, {}, []
        dma_class = _pynq_dma_class()
        for i in range(max(inputs, outputs)):
            parameters = {"c_include_mm2s": i < inputs, "c_include_s2mm": i < outputs}
            parameters |= {"c_m_axi_mm2s_data_width": 64, "c_m_axi_s2mm_data_width": 64}
            parameters |= {"c_sg_length_width": length_bits}
            description = {
                "device": _Registers(self, i),
                "parameters": parameters,
                "interrupts": {},
            }
            setattr(self, f"axi_dma_{i}", dma_class(description))

    def allocate(self, shape, dtype):
        buffer = np.full(shape, 0x55, dtype).view(Buffer)
        buffer.physical_address, buffer.ram = (
            (1 + len(self.buffers)) << 12,
            bytearray(buffer.nbytes),
        )
        self.buffers[buffer.physical_address] = buffer
        return buffer


class _Registers:
    def __init__(self, overlay, index):
        self.overlay, self.index = overlay, index
        self.values, self.busy = {STATUS: HALTED, RECEIVER + STATUS: HALTED}, set()

    def write(self, offset, value):
        self.values[offset] = value
        base, register = divmod(offset, RECEIVER)
        if register in (CONTROL, LENGTH):
            self.values[base * RECEIVER + STATUS] = 0
        if register == LENGTH:
            assert base not in self.busy
            self.busy.add(base)
            self.overlay.transfers.append((f"{'out' if base else 'in'}{self.index}", value))
            if not base:
                self.overlay.fabric.send(self.index, bytes(self._ram(0)[:value]))

    def read(self, offset):
        fabric = self.overlay.fabric
        fabric.pass_time()
        if 0 in self.busy and fabric.has_sent(self.index):
            self.busy.remove(0)
            self.values[STATUS] = IDLE
        if 1 in self.busy and (packet := fabric.receive(self.index)) is not None:
            self.busy.remove(1)
            fits = len(packet) <= self.values[RECEIVER + LENGTH]
            self.values[RECEIVER + STATUS] = IDLE if fits else HALTED | INTERNAL_ERROR
            if fits:
                self._ram(RECEIVER)[: len(packet)] = packet
                self.values[RECEIVER + LENGTH] = len(packet)
        return self.values.get(offset, 0)

    def _ram(self, base):
        return self.overlay.buffers[self.values[base + ADDRESS]].ram


class _DefaultIP:
    def __init__(self, description):
        self.mmio = description["device"]


def _pynq_dma_class():
    """The package itself loads only on a board, so its base class alone is replaced."""
    stand_ins = {
        "pynq": types.SimpleNamespace(
            DefaultIP=_DefaultIP, allocate=None, UnsupportedConfiguration=Exception
        ),
        "pynqutils.runtime.repr_dict": types.SimpleNamespace(ReprDict=dict),
    }
    with mock.patch.dict(sys.modules, stand_ins):
        return runpy.run_path(str(oracles() / "pynq" / "lib" / "dma.py"))["DMA"]
