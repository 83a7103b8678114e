"""Compiles launches for cards that are not there, as a launch on one would. `harness.compiled` runs this program."""

import json
import pickle
import re
import subprocess
import sys
import tempfile
from types import SimpleNamespace

import triton
from triton.backends.compiler import GPUTarget


def pretend(capability):
    """A driver that knows only its card. Each card is a device of its own, and so has its own cache."""
    driver = SimpleNamespace(
        get_current_device=lambda: capability,
        get_current_stream=lambda device: 0,
        get_current_target=lambda: GPUTarget("cuda", capability, 32),
    )
    triton.runtime.driver.set_active(driver)


def has_narrow_offsets(ir):
    """Whether a program's number is multiplied while it has 32 bits, which would overflow on a large table."""
    narrow = set()
    for result, operation, operands in re.findall(r"(%\w+) = ([\w.]+) ([^:\n]*):.*i32>? loc", ir):
        if operation == "tt.get_program_id" or narrow & set(re.findall(r"%\w+", operands)):
            if operation == "arith.muli":
                return True
            narrow.add(result)
    return False


def resources(binary):
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(binary.asm["cubin"])
        file.flush()
        usage = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name], text=True)
    registers, stack = map(int, re.search(r"REG:(\d+) STACK:(\d+)", usage).groups())
    code = "\n".join(line for line in binary.asm["ptx"].splitlines() if not line.lstrip().startswith((".", "//")))
    faults = {"tf32": ".tf32" in code, "narrow": has_narrow_offsets(binary.asm["ttir"])}
    return {"registers": registers, "stack": stack, "shared": binary.metadata.shared} | faults


def main():
    jobs, capabilities = pickle.load(sys.stdin.buffer)
    reports, seen = [], {}
    for capability in capabilities:
        pretend(capability)
        for kernel, arguments, constants in jobs:
            binary = kernel.warmup(*arguments, grid=(1,), **constants)
            if new := binary.hash not in seen:
                seen[binary.hash] = resources(binary)
            own = {"kernel": kernel.__name__, "card": f"sm_{capability}", "constants": str(constants), "new": new}
            reports.append(own | seen[binary.hash])
    print(json.dumps(reports))


if __name__ == "__main__":
    main()
