"""Reads the CUDA kernels' machine code: registers, spills, occupancy and the EGARCH inner loop.

It assembles the installed PTX for sm_80 and sm_89, and needs no GPU. With --check it fails if a
built-in model spills or uses local memory in mixed precision, or has FP64 in its observation loop.
Stochastic volatility's grid is too large for registers, so it alone may use local memory.
"""

import argparse
import dataclasses
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import harness
import nvidia
from seqpost._native.hardware import KERNELS
from seqpost._native.nvcc import find_nvcc

# Threads and blocks that one multiprocessor holds. Each has 65,536 registers.
LIMITS = {"sm_80": (2048, 32), "sm_89": (1536, 24)}
# Architecture, multiprocessors and boost clock in GHz, from NVIDIA's specifications.
CARDS = {"A100": ("sm_80", 108, 1.41), "L4": ("sm_89", 58, 2.04), "RTX 4090": ("sm_89", 128, 2.52)}
# Per multiprocessor and clock: instructions issued, FP32 results and special-function results.
RATES = {"sm_80": (128, 64, 16), "sm_89": (128, 128, 16)}
FP64 = re.compile(r"^D(ADD|MUL|FMA|SETP|MNMX)|F64|64H")


@dataclasses.dataclass
class Kernel:
    registers: int
    local_bytes: int  # stack and spills
    code: list[tuple[int, str, str]]  # address, opcode, operands

    def occupancy(self, arch: str, block: int) -> float:
        threads, blocks = LIMITS[arch]
        # Each quarter of the multiprocessor hands out registers to whole warps, 256 at a time.
        warps = 4 * (16384 // (-(-self.registers // 8) * 256))
        return min(warps * 32 // block, blocks, threads // block) * block / threads

    def observation_loop(self) -> list[str]:
        """The opcodes of the longest loop that reads staged rows and holds no barrier."""
        loops = []
        for address, opcode, operands in self.code:
            target = re.search(r"0x([0-9a-f]+)", operands)
            if opcode.startswith("BRA") and target and int(target[1], 16) < address:
                body = [op for at, op, _ in self.code if int(target[1], 16) <= at <= address]
                if any(op.startswith("LDS") for op in body) and not any(
                    op.startswith("BAR") for op in body
                ):
                    loops.append(body)
        return max(loops, key=len)


def run(*command: object) -> str:
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=True)
    return done.stdout + done.stderr


def assemble(fatbin: Path, arch: str, pattern: str) -> dict[str, Kernel]:
    tools = next(path.parent for root in nvidia.__path__ for path in Path(root).rglob("cuobjdump"))
    image = fatbin.read_bytes()
    ptx = image[image.index(b"\n.version ") :].split(b"\0")[0].decode()
    names = [name for name in re.findall(r"\.entry (\w+)", ptx) if re.search(pattern, name)]
    with tempfile.TemporaryDirectory() as folder:
        source, cubin = Path(folder, "kernels.ptx"), Path(folder, "kernels.cubin")
        source.write_text(ptx)
        entries = [f"-Xptxas=-e={name}" for name in names]
        log = run(
            find_nvcc(), "-cubin", f"-arch={arch}", "-Xptxas=-v", *entries, source, "-o", cubin
        )
        listing = run("env", f"PATH={tools}", "cuobjdump", "-sass", cubin)
    kernels = {}
    for name in names:
        usage = re.search(rf"properties for {name}\n(.*)\n.*Used (\d+) registers", log)
        assert usage, f"ptxas said nothing of {name}"
        text = listing.split(f"Function : {name}\n")[1].split("Function : ")[0]
        lines = re.findall(r"/\*([0-9a-f]{4,})\*/ +(?:@!?U?P\d )?(\S+)(.*?);", text)
        local_bytes = sum(map(int, re.findall(r"(\d+) bytes", usage[1])))
        code = [(int(at, 16), opcode, rest) for at, opcode, rest in lines]
        kernels[name.removeprefix("seqpost_")] = Kernel(int(usage[2]), local_bytes, code)
    return kernels


def faults(name: str, kernel: Kernel) -> list[str]:
    spills = kernel.local_bytes > 0 and not name.startswith("stochastic")
    found = [f"{name} uses {kernel.local_bytes} bytes of local memory"] * spills
    return found + [
        f"{name} has {op} per observation" for op in kernel.observation_loop() if FP64.search(op)
    ]


def report(arch: str, kernels: dict[str, Kernel]) -> None:
    rows = []
    for name, kernel in kernels.items():
        teams = "engine_(weigh|resample|moments|scatter|tally|summarise|temper|grow)"
        block = 256 if re.match(teams, name) else 64
        counts: list[object] = ["", "", ""]
        if "_likelihood_" in name:
            loop = kernel.observation_loop()
            counts = [
                len(loop),
                sum(op.startswith("MUFU") for op in loop),
                sum(bool(FP64.search(op)) for op in loop),
            ]
        rows.append(
            [
                name,
                kernel.registers,
                kernel.local_bytes,
                f"{kernel.occupancy(arch, block):.0%}",
                *counts,
            ]
        )
    harness.print_table(
        [arch, "registers", "local bytes", "occupancy", "loop", "special", "FP64"], rows
    )

    loop = kernels["egarch_23_likelihood_f32"].observation_loop()
    demand = [
        len(loop),
        *(sum(op.startswith(kind) for op in loop) for kind in (("FADD", "FMUL", "FFMA"), "MUFU")),
    ]
    per_clock = min(rate / count for rate, count in zip(RATES[arch], demand, strict=True))
    for card, (its_arch, multiprocessors, clock) in CARDS.items():
        if its_arch == arch:
            billions = per_clock * multiprocessors * clock
            print(f"Estimated ceiling for egarch_23 on the {card}: {billions:,.0f} billion/s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true")
    checking, problems = parser.parse_args().check, []
    files = [
        path
        for path in sorted(KERNELS.glob("*.fatbin"))
        if not (checking and path.stem == "engine")
    ]
    assert files, "this build has no CUDA kernels"
    for target in LIMITS:
        built = {
            n: k
            for path in files
            for n, k in assemble(path, target, "_f32$" if checking else "").items()
        }
        mixed = {name: kernel for name, kernel in built.items() if name.endswith("_f32")}
        problems += [
            f"{target}: {fault}" for name, kernel in mixed.items() for fault in faults(name, kernel)
        ]
        print(f"{target}: examined {len(mixed)} mixed-precision kernels") if checking else report(
            target, built
        )
    sys.exit("\n".join(problems) or None)
