"""The flash and the stack that the exported C takes, as its compiler reports them."""

import re
import shutil
import subprocess
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from ..execution.compiler import host_compiler

CORTEX_M4 = ["-mcpu=cortex-m4", "-mthumb", "-mfpu=fpv4-sp-d16", "-mfloat-abi=hard"]
_FLAGS = ["-std=c99", "-O2", "-ffp-contract=fast", "-fno-math-errno", "-fstack-usage"]
_FOR_LIBM = 128, 800  # bytes of stack; more where the angle of a sine is reduced


@dataclass(frozen=True)
class Footprint:
    """In bytes. The `stack` is the sum of all frames, which no chain of calls exceeds."""

    target: str
    flash: int
    stack: int


def footprint(files: Mapping[str, str], prefix: str) -> Footprint | None:
    """For a Cortex-M4F if its compiler is present, with libm; else for this machine, without."""
    source = f"{prefix}.c"
    if shutil.which("arm-none-eabi-gcc"):
        target, size = "a Cortex-M4F", "arm-none-eabi-size"
        linking = ["-nostartfiles", "--specs=nano.specs", f"-Wl,-e,{prefix}_step", "-lm"]
        compiler, last = ["arm-none-eabi-gcc", *CORTEX_M4], "policy.elf"
        commands = [[*compiler, "policy.o", *linking, "-o", last]]
    else:
        target, size, compiler = "this machine, without libm", "size", host_compiler()
        commands, last = [], "policy.o"
    with tempfile.TemporaryDirectory() as folder:
        for name, text in files.items():
            Path(folder, name).write_text(text, encoding="utf-8")
        try:
            for command in ([*compiler, *_FLAGS, "-c", source, "-o", "policy.o"], *commands):
                subprocess.run(command, cwd=folder, capture_output=True, check=True)
            sizes = subprocess.run([size, last], cwd=folder, capture_output=True, check=True)
            frames = re.findall(r"\t(\d+)\t", Path(folder, "policy.su").read_text("utf-8"))
            code, data = map(int, sizes.stdout.splitlines()[-1].split()[:2])
        except (OSError, ValueError, subprocess.CalledProcessError):
            return None
    turns = bool(re.search(r"MATH\((sin|cos|tan)\)", files[source]))
    return Footprint(target, code + data, sum(map(int, frames)) + _FOR_LIBM[turns])
