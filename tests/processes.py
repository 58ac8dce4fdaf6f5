"""New processes, forked from one that has done the slow imports and has not loaded numba."""

import gc
import multiprocessing
import os
import sys
from contextlib import redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory

ROOT = Path(__file__).parents[1]
METHOD = "forkserver" if "forkserver" in multiprocessing.get_all_start_methods() else "spawn"
CONTEXT = multiprocessing.get_context(METHOD)
CONTEXT.set_forkserver_preload(
    ["lpsketch", "lpsketch.distributed", "distributed", "dask.dataframe", "pytest"]
)


def printed_by(code, package_folder=ROOT, **variables):
    """What the code prints, with the lpsketch of that folder and these environment variables."""
    with TemporaryDirectory() as folder:
        file = Path(folder, "printed")
        arguments = code, package_folder, os.environ | variables, file
        process = CONTEXT.Process(target=_run, args=arguments)
        process.start()
        process.join()
        assert process.exitcode == 0
        return file.read_text()


def _run(code, package_folder, variables, file):
    gc.freeze()
    gc.set_threshold(100_000)
    os.environ.clear()
    os.environ.update(variables)
    if package_folder != ROOT:
        sys.path.insert(0, str(package_folder))
        for name in [name for name in sys.modules if name.partition(".")[0] == "lpsketch"]:
            del sys.modules[name]
    with file.open("w") as output, redirect_stdout(output):
        exec(code, {})
