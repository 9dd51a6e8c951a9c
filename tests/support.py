"""What tests need from the machine. A skip here fails the run under CI (see conftest.py)."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
UNOPTIMIZED = ROOT / "tests" / "unoptimized-c++"


def data_path(name):
    """A file or folder of the public data that VECQ_HW_DATA points to."""
    folder = os.environ.get("VECQ_HW_DATA")
    if not folder or not (Path(folder) / name).exists():
        pytest.skip(f"{name} is not in VECQ_HW_DATA")
    return Path(folder) / name


def need_tool(name):
    return shutil.which(name) or pytest.skip(f"{name} is not installed")


def run_cli(*arguments, **options):
    """Run the command line in a process of its own."""
    command = [sys.executable, "-m", "vecq_hw", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False, **options)
