"""What the HLS and Verilog projects share for AMD's boards. See docs/boards.md."""

from vecq_hw.backends.amd.project import amd_files

__all__ = ["amd_files"]
