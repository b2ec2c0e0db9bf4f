"""What is compiled when, and where it is kept."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import netsid

EXAMPLES = Path(__file__).parents[2] / "examples"


def python(code, *arguments, **variables):
    inherited = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    run = subprocess.run(
        [sys.executable, "-c", code, *arguments], env=inherited | variables, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    return run.stdout.splitlines()[-1]


def test_help_the_client_and_reading_load_no_compiler():
    code = """
import contextlib, sys, netsid, netsid_client, netsid_service.cli as cli
netsid.read(sys.argv[1]).describe()
netsid_client.Client("http://127.0.0.1:1").close()
sys.argv = ["netsid", "--help"]
with contextlib.suppress(SystemExit):
    cli.main()
print("numba" in sys.modules)
"""
    assert python(code, EXAMPLES / "log.csv") == "False"


def test_warming_leaves_nothing_to_compile():
    code = """
import gc, numba, netsid
from netsid.kernels.warming import warm

def variants():
    kernels = [k for k in gc.get_objects() if type(k) is numba.core.registry.CPUDispatcher]
    return {(k.__name__, str(s)) for k in kernels if k.__module__.startswith("netsid") for s in k.signatures}

warm()
warmed = variants()
for size, options in ((3, {"coupling": "continuous"}), (40, {"order": 2}), (40, {"method": "subspace"})):
    spec = {"system": "heat", "layout": {"kind": "chain", "shape": [size]}, "samples": 600, "snr_db": 25}
    dataset, plant, _ = netsid.simulate(spec)
    model = netsid.identify(dataset, plant, options).model
    model.check(dataset), model.simulate(dataset), model.predict(dataset), model.monitor().update(dataset)
print(len(warmed) > 10, sorted(variants() - warmed))
"""
    assert python(code) == "True []"


def test_a_package_that_cannot_be_written_to_is_cached_for_the_user(tmp_path):
    package = tmp_path / "site" / "netsid"
    shutil.copytree(Path(netsid.__file__).parent, package, ignore=shutil.ignore_patterns("*.nb[ic]"))
    shutil.rmtree(package / "kernels" / "__pycache__", ignore_errors=True)
    (package / "kernels" / "__pycache__").touch()  # unlike a file mode, this holds for root too
    code = """
import numpy as np
from numba.core import event
from netsid.kernels.filters import lowpass
with event.install_recorder("numba:compile") as compiles:
    lowpass(np.ones((1, 3)), 2.0, np.zeros(1, dtype=int))
print(bool(compiles.buffer))
"""
    places = {
        "PYTHONPATH": str(package.parent),
        "HOME": str(tmp_path),
        "XDG_CACHE_HOME": str(tmp_path / "own"),
    }
    assert [python(code, **places) for _ in range(2)] == ["True", "False"]
    assert list(tmp_path.rglob("*lowpass*.nbc"))
