import compileall
import os
import shutil
import signal
import threading
from pathlib import Path

import numpy as np
import pytest
from llvmlite import binding, ir

import lpsketch
from lpsketch import SketchNearestNeighbors, lp_distances
from lpsketch._kernels import loading
from tests.core.test_forks import in_a_fork
from tests.helpers import assert_true_neighbours, curved
from tests.processes import printed_by

SMALL_LOOP = """
import warnings, numpy as np
from lpsketch._core.pairs import Neighbours
from lpsketch._kernels import loading
@loading.retried_without_numba
def sorts():
    heaps = Neighbours(np.array([[3.0, 1, 2]] * 2), np.array([[9, 7, 8]] * 2))
    if loading.has_numba():
        loading.loops.sort_heaps(heaps)
    return heaps.rows.tolist() == [[9, 8, 7]] * 2
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    print(sorts() & sorts(), not loading.has_numba(), len(caught))
"""
TIMED_OUT = f"""
import signal, sys, threading, time
import numpy as np
from lpsketch._kernels import loading
from lpsketch._core.pairs import Neighbours

def time_out(*_):
    raise TimeoutError

def interrupt(*_):
    signal.pthread_kill(threading.main_thread().ident, signal.SIGALRM)
    time.sleep(0.3)

class Finder:
    def find_spec(self, name, *_):
        if name == "numba":
            interrupt()

def attempt(job):
    try:
        loading.retried_without_numba(job)()
    except TimeoutError:
        print("timed out")

signal.signal(signal.SIGALRM, time_out)
sys.meta_path.insert(0, Finder())
attempt(loading.has_numba)
loading.has_numba()
import numba
njit = numba.njit
numba.njit = lambda **options: interrupt() or njit(**options)
attempt(lambda: loading.loops.sort_heaps(Neighbours(np.zeros((1, 1)), np.zeros((1, 1), np.int64))))
numba.njit = njit
{SMALL_LOOP}
"""
LOGGED = f"""
import io, logging
logging.basicConfig(level=logging.DEBUG, stream=(log := io.StringIO()))
{SMALL_LOOP}
print(len(log.getvalue().splitlines()), logging.getLogger("numba").level)
"""
WATCHED = f"""
import gc, threading
from numba.core import event

class Watch(event.Listener):
    def on_start(self, _):
        threads.add(threading.current_thread().name)

    def on_end(self, _):
        pass

threads = set()
with event.install_listener("numba:llvm_lock", Watch()):
    exec({SMALL_LOOP!r})
    gc.collect()
print(*threads)
"""
BOTH_SCANS = """
import os, platform
platform.machine = lambda: os.environ["REPORTED_MACHINE"]
from tests.exact.test_search import exact, loops
from tests.helpers import assert_true_neighbours, curved
X = curved(1520)[0].astype("f")
assert_true_neighbours(exact(X[20:], "table", p=2.7).kneighbors(X[:20]), X[20:], X[:20], 2.7)
assert_true_neighbours(exact(X[20:], "bytes", p=2).kneighbors(X[:20]), X[20:], X[:20], 2)
print(loops.has_fast_shuffle)
"""


def run(code=SMALL_LOOP, **variables):
    return printed_by(code, LPSKETCH_KERNELS="numba", **variables).split()


def test_an_unknown_choice_of_kernels_is_refused(monkeypatch):
    monkeypatch.setenv("LPSKETCH_KERNELS", "gpu")
    with pytest.raises(ValueError, match="LPSKETCH_KERNELS"):
        SketchNearestNeighbors().fit(curved(30)[0]).kneighbors()


def test_only_a_large_job_loads_numba_however_many_small_ones_came_before(monkeypatch):
    monkeypatch.delenv("LPSKETCH_KERNELS", raising=False)
    X = curved(9000)[0]
    for _ in range(9):
        SketchNearestNeighbors(p=2.7).fit(X).kneighbors(X[:50])
    assert not loading.has_numba()
    SketchNearestNeighbors(p=2.7).fit(X).kneighbors(X[:500])
    assert loading.has_numba()


@pytest.mark.parametrize("variables", [{"NUMBA_DISABLE_JIT": "1"}, {"NUMBA_OPT": "0"}])
def test_an_unusable_numba_is_done_without_and_warned_of_once(variables):
    assert run(**variables) == ["False", "True", "1"]


@pytest.mark.parametrize("options", [{}, {"projection": "learned"}, {"projection": "folded"}, None])
def test_a_loop_that_fails_to_compile_gives_its_cause_and_a_right_answer(monkeypatch, options):
    def full_disk(*arguments, **options):
        raise OSError("no room for the cache")

    monkeypatch.setenv("LPSKETCH_KERNELS", "numba")
    assert loading.has_numba()
    monkeypatch.setattr(loading.loops.refining._refine, "_compiled", {})
    monkeypatch.setattr("numba.njit", full_disk)
    X = curved(300)[0]
    with pytest.warns(RuntimeWarning, match="no room for the cache") as caught:
        if options is None:
            assert not lp_distances(X, p=3).diagonal().any()
        else:
            model = SketchNearestNeighbors(**options).fit(X)
            assert_true_neighbours(model.kneighbors(X, 1), X, X)
    assert len(caught) == 1


def test_a_cut_cache_is_mended_and_an_upgrade_leaves_no_stale_loop(tmp_path):
    shutil.copytree(
        Path(lpsketch.__file__).parent, tmp_path / "lpsketch", ignore=lambda *_: ["__pycache__"]
    )
    options = {"package_folder": tmp_path, "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    assert run(**options) == ["True", "False", "0"]
    files = list(tmp_path.rglob("*.nb?"))
    assert files
    for file in files:
        file.write_bytes(file.read_bytes()[:40])
    assert run(**options) == ["True", "False", "0"]
    # The loop's own file stays as it is, and a file that it imports changes what it computes.
    vectors = tmp_path / "lpsketch" / "_kernels" / "compiled" / "vectors.py"
    vectors.write_text(vectors.read_text().replace("data, values[1:])", "data, [I32(1)])"))
    assert run(**options) == ["False", "False", "0"]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_fork_while_another_thread_compiles_does_not_hang(monkeypatch):
    from numba.core import event

    from lpsketch._kernels.compiled.jit import loop

    class Signal(event.Listener):
        def on_start(self, _):
            compiling.set()

        def on_end(self, _):
            pass

    compiling = threading.Event()
    # Like the package's loops, it outlives the fork. The thread would take LLVM's lock to free it.
    slow_loop = loop(lambda x: np.cumsum(x)[-1])
    thread = threading.Thread(target=slow_loop, args=[np.ones(3)])
    with event.install_listener("numba:compiler_lock", Signal()):
        thread.start()
        assert compiling.wait(60)
        assert in_a_fork(lambda: loop(lambda x: x + 1)(1)) == 2
        thread.join()


def test_llvm_is_entered_only_on_the_thread_that_a_fork_waits_for(tmp_path):
    for _ in ("compiled", "loaded from the cache"):
        printed = run(WATCHED, NUMBA_CACHE_DIR=str(tmp_path))
        assert printed == ["True", "False", "0", "lpsketch", "compiler"]


def test_each_kind_of_processor_has_its_own_files_in_a_shared_cache(tmp_path):
    for variables in ({}, {"NUMBA_CPU_NAME": "generic"}):
        assert run(NUMBA_CACHE_DIR=str(tmp_path), **variables) == ["True", "False", "0"]
    assert len(list(tmp_path.rglob("*.nbi"))) == len(list(tmp_path.rglob("*.nbc"))) == 2


@pytest.mark.parametrize("found", [["ASIMDHP", "ASIMDDP"], ["ASIMDHP"]])
def test_sdot_is_used_where_the_processor_has_it_whatever_llvm_lists(monkeypatch, found):
    from lpsketch._kernels.compiled import jit

    monkeypatch.setattr(jit, "IS_ARM", True)
    monkeypatch.setattr("numba.config.CPU_FEATURES", None)
    monkeypatch.setattr(np, "show_config", lambda mode: {"SIMD Extensions": {"found": found}})
    assert ("+dotprod" in jit._cpu_features()) == ("ASIMDDP" in found)


def test_both_scans_follow_llvms_target_even_if_it_is_plain_and_the_machine_is_another():
    is_arm = binding.get_process_triple().startswith(("aarch64", "arm64"))
    reported = "AMD64" if is_arm else "ARM64"
    assert run(BOTH_SCANS, NUMBA_CPU_NAME="generic", REPORTED_MACHINE=reported) == [str(is_arm)]


@pytest.mark.parametrize(
    ("triple", "instruction_set", "instruction", "count"),
    [
        ("aarch64-unknown-linux-gnu", "neon", "tbl", 2),
        ("x86_64-unknown-linux-gnu", "avx2", "vpshufb", 1),
        ("x86_64-unknown-linux-gnu", "ssse3", "pshufb", 2),
    ],
)
def test_a_look_up_lowers_to_the_shuffle(triple, instruction_set, instruction, count):
    from lpsketch._kernels.compiled.shuffle import TABLE, emit_look_up

    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    try:
        target = binding.Target.from_triple(triple)
    except RuntimeError:
        pytest.skip(f"this llvmlite cannot compile for {triple}")
    module, codes = ir.Module(), ir.VectorType(ir.IntType(8), 32)
    function = ir.Function(module, ir.FunctionType(codes, [TABLE, codes]), "f")
    builder = ir.IRBuilder(function.append_basic_block())
    builder.ret(emit_look_up(builder, *function.args, instruction_set))
    machine = target.create_target_machine(features=f"+{instruction_set}")
    assembly = machine.emit_assembly(binding.parse_assembly(str(module)))
    assert assembly.count(instruction) == count


@pytest.mark.parametrize("form", ["zip", "no sources", "no cache folder"])
def test_numba_compiles_where_it_cannot_keep_a_cache(tmp_path, form):
    package = tmp_path / "copy" / "lpsketch"
    shutil.copytree(Path(lpsketch.__file__).parent, package, ignore=lambda *_: ["__pycache__"])
    (blocked := tmp_path / "a file").touch()
    place = package.parent
    if form == "zip":
        place = shutil.make_archive(str(tmp_path / "bundle"), "zip", package.parent)
    elif form == "no sources":
        compileall.compile_dir(package, legacy=True, quiet=1)
        for file in package.rglob("*.py"):
            file.unlink()
    else:
        (package / "_kernels" / "compiled" / "__pycache__").touch()
    variables = dict.fromkeys(["NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "HOME"], str(blocked))
    *outcome, file = run(f"{SMALL_LOOP}print(loading.__file__)", package_folder=place, **variables)
    assert outcome == ["True", "False", "0"]
    assert file.startswith(str(place))


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="no signals")
def test_a_time_out_while_numba_loads_or_compiles_reaches_the_caller():
    assert run(TIMED_OUT) == ["timed", "out", "timed", "out", "True", "False", "0"]


def test_compiling_adds_little_to_a_debug_log_and_leaves_its_levels(tmp_path):
    *outcome, n_lines, level = run(LOGGED, NUMBA_CACHE_DIR=str(tmp_path))
    assert (outcome, level) == (["True", "False", "0"], "0")
    assert int(n_lines) < 5
