"""An exported folder on a Cortex-M4F under QEMU, by the commands that its CMake file gives."""

import re
import subprocess

DEBIAN = "cmake gcc-arm-none-eabi libnewlib-arm-none-eabi qemu-system-arm"


def on_a_cortex_m4(folder):
    """The mean and worst instructions of a step, and the bytes of its state and its stack."""
    for command in (
        "cmake -B m4 --toolchain cortex-m4/toolchain.cmake",
        "cmake --build m4",
        "ctest --test-dir m4 -V",
    ):
        options = {"capture_output": True, "text": True, "stdin": subprocess.DEVNULL}
        done = subprocess.run(command.split(), cwd=folder, **options)
        assert done.returncode == 0, f"{done.stdout}{done.stderr}\nThis needs: {DEBIAN}"
    assert " 0 inputs differ" in done.stdout
    figures = re.search(
        r"steps: (\d+) \D+(\d+) \D+(\d+) \D+(\d+) bytes of stack", done.stdout
    ).groups()
    return dict(zip(("mean", "worst", "state", "stack"), map(int, figures), strict=True))
