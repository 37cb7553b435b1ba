"""Compiled kernels are reused only while none of their source has changed."""

import os
import shutil
import subprocess
import sys

from tests.support import ROOT

PROBE = """
from sparkfastals.kernels.jit import kernel
from sparkfastals.kernels.probe_helper import helper

@kernel
def probe():
    return helper()
"""
HELPER = "from sparkfastals.kernels.jit import inline\n@inline\ndef helper():\n    return {}\n"


def test_a_changed_helper_never_meets_a_stale_cache_and_compiling_is_announced(tmp_path):
    package = tmp_path / "sparkfastals"
    shutil.copytree(ROOT / "sparkfastals", package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "kernels" / "probe.py").write_text(PROBE)

    def call(value):
        (package / "kernels" / "probe_helper.py").write_text(HELPER.format(value))
        program = "from sparkfastals.kernels.probe import probe; print(probe())"
        environment = os.environ | {"PYTHONPATH": str(tmp_path)}
        command = [sys.executable, "-B", "-c", program]
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        return int(done.stdout), "Compiling" in done.stderr

    assert [call(1), call(1), call(2)] == [(1, True), (1, False), (2, True)]
