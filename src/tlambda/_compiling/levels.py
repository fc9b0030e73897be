"""The instruction sets that kernels are compiled for, and which of them this process may run."""

import contextlib
import functools
import itertools
import platform
import re
import sys
from typing import NamedTuple

import numba
from llvmlite import binding


class Level(NamedTuple):
    name: str
    cpu: str  # as LLVM knows it
    features: str = ""  # beyond those of `cpu`
    needs: str = ""  # of the processor, beyond what the level below needs


# The levels of the x86-64 psABI. LLVM would leave half of each AVX-512 register unused.
_X86 = (
    Level("x86-64", "x86-64"),
    Level("x86-64-v2", "x86-64-v2", needs="cx16 popcnt sahf sse3 ssse3 sse4.1 sse4.2"),
    Level("x86-64-v3", "x86-64-v3", needs="avx avx2 bmi bmi2 f16c fma lzcnt movbe xsave"),
    Level(
        "x86-64-v4", "x86-64-v4", "-prefer-256-bit", "avx512f avx512bw avx512cd avx512dq avx512vl"
    ),
)
_ARM = (Level("armv8-a", "generic"),)
_FAMILIES = {"x86_64": _X86, "amd64": _X86, "aarch64": _ARM, "arm64": _ARM}

# What LLVM makes of this function shows the level of a processor that is known only by name.
_PROBE = """
declare i64 @llvm.ctpop.i64(i64)
define i64 @count(i64 %bits) { %n = call i64 @llvm.ctpop.i64(i64 %bits)  ret i64 %n }
define <8 x i32> @add(<8 x i32> %a, <8 x i32> %b) { %c = add <8 x i32> %a, %b  ret <8 x i32> %c }
define <8 x i64> @mul(<8 x i64> %a, <8 x i64> %b) { %c = mul <8 x i64> %a, %b  ret <8 x i64> %c }
"""
_SIGNS = {"x86-64-v2": r"popcnt", "x86-64-v3": r"vpaddd\s+%ymm", "x86-64-v4": r"vpmullq"}

_only: Level | None = None


@functools.cache
def _host_features() -> dict[str, bool]:
    with contextlib.suppress(RuntimeError):  # where LLVM cannot tell
        return binding.get_host_cpu_features()
    return {}


@functools.cache
def native() -> Level:
    """What Numba itself compiles for: this very model of processor, unless it is told another."""
    config = numba.config
    features = config.CPU_FEATURES
    if features is None:
        features = ",".join(
            f"{'+' if on and (config.ENABLE_AVX or 'avx' not in name) else '-'}{name}"
            for name, on in sorted(_host_features().items())
        )
    return Level("native", config.CPU_NAME or binding.get_host_cpu_name(), features)


def known() -> tuple[Level, ...]:
    """The levels of this architecture, from the lowest."""
    is_64_bit = sys.maxsize > 2**32
    return (is_64_bit and _FAMILIES.get(platform.machine().lower())) or (native(),)


def named(name: str) -> Level:
    for level in known():
        if level.name == name:
            return level
    names = ", ".join(level.name for level in known())
    raise ValueError(f"cpu must be one of {names} on this architecture, not {name!r}")


def _is_allowed(level: Level) -> bool:
    """Whether the processor has this level, and Numba's settings do not rule it out."""
    config, needs = numba.config, level.needs.split()
    refused = native().features.split(",")
    if not all(_host_features().get(need) and f"-{need}" not in refused for need in needs):
        return False
    if not needs or (config.CPU_NAME is None and config.CPU_FEATURES is None):
        return True
    chosen = machine(native()._replace(features=config.CPU_FEATURES or ""))
    return bool(re.search(_SIGNS[level.name], chosen.emit_assembly(binding.parse_assembly(_PROBE))))


@functools.cache
def runnable() -> tuple[Level, ...]:
    """The levels whose code may run here, from the highest."""
    return tuple(itertools.takewhile(_is_allowed, known()))[::-1]


def target() -> Level:
    """The level that kernels are compiled for."""
    return _only or runnable()[0]


def loadable() -> tuple[Level, ...]:
    """The levels to look for in the cache, in order."""
    return (_only,) if _only else (*runnable(), native())


def build_only(level: Level) -> None:
    """Compile for `level` alone. Unless it is runnable, this process must then run no kernel."""
    global _only
    _only = level


@functools.cache
def machine(level: Level) -> binding.TargetMachine:
    """LLVM's code generator for a level, whose output Numba's engine can load."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    triple = binding.get_process_triple()
    relocation = "static" if known() is _X86 else "pic" if "ppc" in triple else "default"
    return binding.Target.from_triple(triple).create_target_machine(
        level.cpu, level.features, int(numba.config.OPT), relocation, "jitdefault", jit=True
    )
