"""`generate --ram` and `--flash`."""

import re

from tests.support import run_cli


def test_a_budget_is_checked_before_anything_is_written(demo_folder, tmp_path):
    command = ("generate", demo_folder / "model.onnx", "--out", tmp_path / "c", "--target")
    for options, message in ((("c", "--ram", 100), "RAM"), (("hls", "--flash", "1M"), "target c")):
        done = run_cli(*command, *options)
        assert done.returncode == 2 and message in done.stderr and not (tmp_path / "c").exists()
    done = run_cli(*command, "c", "--ram", "64K", "--flash", "1M")
    assert re.search(r"Fits RAM +[\d,]+ of 65,536 bytes", done.stdout), done.stderr
    assert re.search(r"Fits flash +[\d,]+ of 1,048,576 bytes", done.stdout)
