"""A board or microcontroller at the end of a serial line. See docs/boards.md."""

from vecq_hw.device.connection import Device, DeviceError, DeviceFigures

__all__ = ["Device", "DeviceError", "DeviceFigures"]
