"""Holds a board or a firmware to the numpy simulator."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from vecq_hw import engines, ir
from vecq_hw.ir import Array
from vecq_hw.verify.engine import EngineCheck
from vecq_hw.verify.result import Difference, Verification

if TYPE_CHECKING:
    from vecq_hw.device import Device


class DeviceCheck(EngineCheck):
    """A device in the place of an engine. It is slow, so `progress` hears of each sample."""

    def __init__(self, graph: ir.Graph, device: Device, progress: engines.Progress | None) -> None:
        self.graph, self.engine, self.device = graph, engines.DEVICE, device
        self.run = device.runner(graph, progress)
        self._first = len(device.cycles)

    def completed(self, result: Verification) -> Verification:
        """Add the device's figures, without the cycles of the made-up inputs."""
        result.device = self.device.figures(slice(self._first, self._first + result.samples))
        return result

    def _located(self, codes: Sequence[Array], at_output: Difference) -> Difference:
        """A device shows nothing but its outputs."""
        return at_output
