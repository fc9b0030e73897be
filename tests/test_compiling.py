"""Levels of the instruction set, building ahead of time, the notice, and a changed Numba."""

import importlib
import io
import os
import pkgutil
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from kernel_list import still_fits
from numba.extending import is_jitted

import tlambda as tl
from tlambda import _store
from tlambda._compiling import ahead, cache, levels, signatures, waiting
from tlambda.kernels._jit import helper, kernel

on_x86 = pytest.mark.skipif(levels.known()[0].name != "x86-64", reason="for the levels of x86")
VECTOR = numba.float64[::1]
REFLECT = signatures.spell(
    tl.kernels.tlambda_reflect.py_func, (VECTOR, VECTOR, numba.float64, VECTOR)
)
SIZE = signatures.spell(tl.kernels.scratch_size.py_func, (numba.int64,))
FROZEN = np.frombuffer(np.arange(2.0, 9).tobytes())
CALL = """
import numpy as np, tlambda as tl
x, y, out = np.arange(300.0).reshape(3, -1)
tl.kernels.tlambda_reflect(x, y, 0.5, out)
assert np.allclose(out, 1.5 * y - 0.5 * x)
print("loaded" if tl.kernels.tlambda_reflect.stats.cache_hits else "compiled")
"""


def run(script, folder, **variables):
    environment = os.environ | {"TLAMBDA_CACHE_DIR": str(folder)} | variables
    done = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.strip()


def levels_in(folder):
    return {re.search(r"-(.*)-", path.name)[1] for path in Path(folder).iterdir()}


@pytest.fixture
def two_kernels(monkeypatch, tmp_path):
    """An empty cache, and a list that is quick to build."""
    monkeypatch.setattr(signatures, "listed", lambda: [REFLECT, SIZE])
    monkeypatch.setenv("TLAMBDA_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def level_with(monkeypatch):
    """The highest level of a processor that lacks some features, under these settings of Numba."""

    def highest(lacking="", **settings):
        features = {need: need != lacking for level in levels._X86 for need in level.needs.split()}
        monkeypatch.setattr(levels, "_host_features", lambda: features)
        monkeypatch.setattr(levels, "native", levels.native.__wrapped__)
        for name, value in ({"CPU_NAME": None, "CPU_FEATURES": None} | settings).items():
            monkeypatch.setattr(numba.config, name, value)
        try:
            return levels.runnable.__wrapped__()[0].name
        finally:
            monkeypatch.undo()

    return highest


@on_x86
def test_one_missing_feature_rules_out_its_level_and_all_above(level_with):
    assert level_with(ENABLE_AVX=1) == "x86-64-v4"
    for lacking, level in [
        *[(name, "x86-64-v3") for name in ("avx512f", "avx512bw", "avx512dq", "avx512vl")],
        *[(name, "x86-64-v2") for name in ("avx", "avx2", "fma", "bmi2", "lzcnt", "movbe")],
        *[(name, "x86-64") for name in ("sse4.2", "popcnt", "ssse3")],
    ]:
        assert level_with(lacking, ENABLE_AVX=1) == level
    assert {need for level in levels._X86 for need in level.needs.split()} <= set(
        levels._host_features()
    ), "LLVM has renamed a feature"


@on_x86
@pytest.mark.parametrize(
    ("settings", "level"),
    [
        ({"CPU_NAME": "generic", "CPU_FEATURES": ""}, "x86-64"),
        ({"CPU_NAME": "nehalem"}, "x86-64-v2"),
        ({"ENABLE_AVX": 0}, "x86-64-v2"),
        ({"CPU_NAME": "x86-64-v3"}, "x86-64-v3"),
        ({"CPU_NAME": "znver2", "CPU_FEATURES": ""}, "x86-64-v3"),
        ({"CPU_NAME": "skylake-avx512", "CPU_FEATURES": "-avx512f"}, "x86-64-v3"),
        ({"CPU_NAME": "skylake-avx512", "CPU_FEATURES": ""}, "x86-64-v4"),
        ({"CPU_NAME": "skylake-avx512", "CPU_FEATURES": "+avx2", "lacking": "avx2"}, "x86-64-v2"),
    ],
)
def test_numbas_settings_lower_the_level_and_never_raise_it(level_with, settings, level):
    assert level_with(**{"ENABLE_AVX": 1} | settings) == level


@on_x86
@pytest.mark.skipif(len(levels.runnable()) < 3, reason="needs x86-64-v3")
def test_a_cache_moves_and_serves_its_level_and_above_only(two_kernels, tmp_path):
    assert tl.precompile(cpu="x86-64-v2", workers=2) == two_kernels
    moved = Path(shutil.move(two_kernels, tmp_path / "moved"))
    assert levels_in(moved) == {"x86-64-v2"}
    assert run(CALL, moved) == "loaded"
    assert run(CALL, moved, NUMBA_CPU_NAME="nehalem", NUMBA_CPU_FEATURES="") == "loaded"
    assert run(CALL, moved, NUMBA_CPU_NAME="generic") == "compiled"
    assert levels_in(moved) == {"x86-64-v2", "x86-64"}


@on_x86
@pytest.mark.parametrize(("name", "widest"), [("x86-64-v2", "xmm"), ("x86-64-v3", "ymm")])
def test_code_has_no_registers_above_its_level(name, widest, monkeypatch, two_kernels):
    monkeypatch.setattr(levels, "_only", levels.named(name))
    reflect = kernel(tl.kernels.tlambda_reflect.py_func)
    reflect.compile(signatures.parse(REFLECT)[1])
    code = reflect.overloads[reflect.signatures[0]].library._get_compiled_object()
    if not shutil.which("objdump"):
        pytest.skip("needs objdump")
    (two_kernels / "code.o").write_bytes(code)
    listing = subprocess.check_output(["objdump", "-d", two_kernels / "code.o"], text=True)
    assert max(re.findall("[xyz]mm", listing)) == widest


def test_the_command_builds_what_is_missing_or_damaged(two_kernels, command, monkeypatch):
    monkeypatch.setattr(waiting, "is_watched", lambda: True)
    code, out, error = command("compile --workers 1")
    assert (code, out) == (0, f"2 kernels for {levels.target().name} are in {two_kernels}\n")
    assert "2/2" in error
    assert command("compile") == (0, out, "")
    next(two_kernels.glob("tlambda_reflect*")).write_bytes(b"damaged")
    assert "1/1" in command("compile")[2]
    assert run(CALL, two_kernels) == "loaded"


def test_shipped_entries_serve_an_empty_cache_unless_damaged(two_kernels, tmp_path, monkeypatch):
    shipped = tmp_path / "shipped"
    assert run(CALL, shipped) == "compiled"
    script = f"from tlambda import _store; _store.SHIPPED = {str(shipped)!r}\n{CALL}"
    assert run(script, two_kernels) == "loaded"
    assert not two_kernels.exists()
    assert run(f"import numba; numba.__version__ += '.1'\n{script}", tmp_path / "x") == "compiled"

    monkeypatch.setattr(_store, "SHIPPED", str(shipped))
    monkeypatch.setattr(signatures, "listed", lambda: [REFLECT])
    monkeypatch.setattr(ahead, "_compiled", None)
    assert next(tl.precompile().iterdir()).name == next(shipped.glob("tlambda_reflect*")).name

    for path in shipped.iterdir():
        path.write_bytes(path.read_bytes()[:-1])
    assert run(script, tmp_path / "y") == "compiled"


def test_what_cannot_be_built_is_refused(two_kernels, command, monkeypatch):
    code, _, error = command("compile --cpu pentium")
    assert code == 2
    assert "--cpu must be one of" in error
    with pytest.raises(ValueError, match="workers"):
        tl.precompile(workers=0)
    two_kernels.touch()
    code, _, error = command("compile")
    assert code == 1
    assert f"cannot write kernels to {two_kernels}" in error
    two_kernels.unlink()
    monkeypatch.setattr(signatures, "listed", lambda: [SIZE.replace("int64", "none")])
    with pytest.raises(ChildProcessError, match="(?s)scratch_size.*TypingError"):
        tl.precompile()


def test_an_edit_to_any_imported_module_changes_the_key(tmp_path, monkeypatch):
    def key(sources):
        for name, text in sources.items():
            (tmp_path / f"{name}.py").write_text(text)
            module = type(sys)(name)
            module.__file__ = str(tmp_path / f"{name}.py")
            monkeypatch.setitem(sys.modules, f"tlambda.kernels.{name}", module)
        cache._source_digest.cache_clear()
        return cache._source_digest("tlambda.kernels._top")

    sources = {"_a": "from tlambda.kernels._c import f\n", "_b": "", "_c": "", "_apart": ""}
    sources["_top"] = "from tlambda.kernels import (\n    _a,\n    _b as b,\n)\n"
    edited = {name for name in sources if key(sources | {name: "edited"}) != key(sources)}
    assert edited == {"_top", "_a", "_b", "_c"}


NUMBERS = st.sampled_from(["?", "u1", "i4", "i8", "f4", "f8", "c8", "c16"])
RECORDS = st.booleans().map(
    lambda a: np.dtype([("a", "?"), ("b", "f8", (3,)), ("c", "S9")], align=a)
)
ARRAYS = st.builds(
    lambda dtype, *rest: numba.types.Array(numba.from_dtype(np.dtype(dtype)), *rest),
    *(NUMBERS | RECORDS, st.integers(0, 3), st.sampled_from("CFA"), st.booleans()),
)
SCALARS = NUMBERS.map(np.dtype).map(numba.from_dtype) | st.just(numba.types.none)
TYPES = st.recursive(ARRAYS | SCALARS, lambda inner: st.lists(inner).map(numba.types.Tuple))


@given(st.lists(TYPES, max_size=3))
def test_the_notation_keeps_types(kinds):
    line = signatures.spell(tl.kernels.top_s.py_func, kinds)
    found, parsed = signatures.parse(line)
    assert (found, parsed, str(parsed)) == (tl.kernels.top_s, tuple(kinds), str(tuple(kinds)))


@helper
def _times(z, at, factor):
    z[at] *= factor


def _indexing(z, rows, factor):
    _times(z, (-1, np.uint8(1), np.int32(-2)), factor)
    z[0, -2, 3] = z[1, 2, -4] * np.float32(2) + rows[-1]
    z[0, 1][2] = rows[0] * factor
    rows[np.uint64(1)] = True
    return z[-2, 0, 0] * z[0, 1, 1]


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_the_lean_code_indexes_and_multiplies_as_numpy_does(dtype, rng, two_kernels):
    z = rng.standard_normal((2, 3, 8)).view(complex).astype(dtype)
    ours, plain = ((z.copy(), np.array([3, 4, -5], np.int16), 2 - 1j) for _ in range(2))
    compiled = kernel(_indexing)
    assert compiled(*ours) == pytest.approx(_indexing(*plain), 1e-6)
    np.testing.assert_allclose(ours[0], plain[0], 1e-6)
    assert ours[1].tolist() == [3, 1, -5]
    (result,) = compiled.overloads.values()
    assert result.library.level == levels.target(), "it fell back on Numba's ordinary way"
    assert any("tlambda" in name for name in result.metadata["pipeline_times"]["nopython"])


def test_read_only_arrays_share_code_but_a_public_kernel_cannot_write_to_one(two_kernels):
    first = kernel(lambda pair: pair[0][0])
    assert (first((FROZEN, 1)), first((FROZEN + 1, 1))) == (2, 3)
    assert (first.stats.cache_misses.total(), len(os.listdir(two_kernels))) == (1, 1)
    assert kernel(lambda: first((FROZEN, 1)))() == 2
    with pytest.raises(numba.TypingError, match="readonly"):
        tl.kernels.tlambda_reflect(FROZEN, FROZEN, 0.5, FROZEN)


def test_private_parts_of_numba_are_not_imported_unchecked():
    public = {"numba", "numba.extending", "numba.types", "numba.core.cgutils", "numba.core.errors"}
    for path in Path(tl.__file__).parent.rglob("*.py"):
        found = re.findall(
            r"(?:from|import) (numba[.\w]*)(?: import (\w+))?", path.read_text("utf-8")
        )
        assert all(m in public or f"{m}.{name}" in public for m, name in found), path


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.mark.parametrize(("stream", "lines"), [(Terminal, 1), (Notebook, 1), (io.StringIO, 0)])
def test_a_long_compilation_says_so_once(stream, lines, monkeypatch, two_kernels):
    monkeypatch.setattr(sys, "stderr", stream())
    for name, value in vars(waiting._Wait()).items():
        monkeypatch.setattr(waiting.wait, name, value)
    monkeypatch.setattr(waiting, "_PATIENCE", 60)
    kernel(lambda: 1)()
    assert not sys.stderr.getvalue()
    monkeypatch.setattr(waiting, "_PATIENCE", 0)
    kernel(lambda x: x)(1)
    kernel(lambda x, y: x)(1, 2)
    assert sys.stderr.getvalue() == f"{waiting.NOTICE}\n" * lines


# Another release of Numba: the same, but for the names of some private parts.
RENAMING = """
import importlib.machinery, os, re, sys
usual = importlib.machinery.SourceFileLoader.get_code
words = re.compile(rf"\\b({os.environ['RENAMED'].replace(' ', '|')})\\b")
def get_code(loader, name):
    if name.partition(".")[0] == "numba" and words.search(source := loader.get_source(name)):
        renamed.update(words.findall(source))
        return compile(words.sub(r"\\1_2", source), loader.path, "exec")
    return usual(loader, name)
importlib.machinery.SourceFileLoader.get_code, renamed = get_code, set()
import numpy as np, tlambda as tl
v = np.array([1, -3j, 2, 0.5])
assert tl.kernels.top_s(v, 2, np.empty(200, np.int64), np.empty(200)) == 2
assert v.tolist() == [0, -3j, 2, 0] and renamed == set(os.environ["RENAMED"].split())
print("loaded" if tl.kernels.top_s.stats.cache_hits else "compiled")
"""
LINKING = (
    "_get_module_for_linking _final_module _finalize_final_module _finalized _ensure_finalized "
    "_set_compiled_object _get_compiled_object add_ir_module add_linking_library JITCodeLibrary "
    "get_pointer_to_function enable_object_caching set_env targetctx"
)
LOWERING = (
    "Lower storevar loadvar delvar lower_getitem lower_setitem lower_binop NativeLowering "
    "lowering_class register_pass NopythonRewrites InlineClosureLikes define_pipelines "
    "get_field_position passes"
)
CACHING = "CompileResult _reduce _rebuild _cache load_overload save_overload rtsys"
OTHERS = "Compiler compile_extra no_cfunc_wrapper CPUTargetOptions has_dynamic_globals"
EACH = f"{LINKING} {LOWERING} {CACHING} {OTHERS}".split()
SOME = ["_final_module", "_get_module_for_linking storevar _reduce"]


@pytest.mark.parametrize("names", EACH if os.environ.get("TLAMBDA_TEST_EACH_RENAME") else SOME)
def test_kernels_work_without_a_private_part_of_numba(names, tmp_path):
    assert run(RENAMING, tmp_path, RENAMED=names) == "compiled"
    if os.listdir(tmp_path):
        assert run(RENAMING, tmp_path, RENAMED=names) == "loaded"


def test_the_list_fits_the_kernels_and_leaves_none_out():
    lines = signatures.listed()
    assert [line for line in lines if not still_fits(line)] == [], "run `make signatures`"
    modules = [
        importlib.import_module(f"tlambda.kernels.{module.name}")
        for module in pkgutil.iter_modules(tl.kernels.__path__)
    ]
    kernels = {one for m in modules for one in vars(m).values() if is_jitted(one)}
    unlisted = kernels - {signatures.parse(line)[0] for line in lines}
    assert not unlisted, "no call in public_calls.py reaches these; are they helpers?"
