"""The library on several cores."""

import os
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import psutil
import pytest

import netsid
from netsid.parallel import run_on_cores
from netsid.pipeline import Stage

# No main guard. The caller's first tile waits until a helper has asked for channels, so that one takes part.
SCRIPT = """
import threading, netsid
from netsid.identification.pipeline import Identification

print("started")
spec = {"system": "heat", "layout": {"kind": "chain", "shape": [330]}, "samples": 400, "snr_db": 25}
dataset, plant, _ = netsid.simulate(spec)
alone = netsid.identify(dataset, plant, {"method": "subspace"}, workers=1)

lent, own, read, run = threading.Event(), [], netsid.Dataset.read, Identification.run

def noting(self, columns):
    if threading.current_thread() is not threading.main_thread():
        lent.set()
    return read(self, columns)

def patient(self, step):
    if step.stage == "identifying":
        own.append(lent.wait(120))
    return run(self, step)

netsid.Dataset.read, Identification.run = noting, patient
shared = netsid.identify(dataset, plant, {"method": "subspace"}, workers=2)
same = all((getattr(alone.model, name) != getattr(shared.model, name)).nnz == 0 for name in "ABCDK")
print(same, alone.summary == shared.summary, all(own) and len(own) < 3)
"""


def test_a_script_without_a_main_guard_gets_the_same_model_from_two_cores(tmp_path):
    (script := tmp_path / "script.py").write_text(SCRIPT)
    run = subprocess.run([sys.executable, script], capture_output=True, text=True)
    assert (run.stdout, run.stderr) == ("started\nTrue True True\n", "")


@dataclass
class Squares:
    """The caller's first square waits until a helper has begun one, which then meets the `trouble`."""

    begun: Path
    trouble: str
    caller: int
    stages = (Stage("base"), Stage("squares", 4, 3.0))
    peak_bytes = 0

    def run(self, step):
        if step.stage == "base":
            return {"base": b"10"}
        if os.getpid() != self.caller:
            self.begun.touch()
            if self.trouble == "dies":
                os._exit(1)
            time.sleep(200)
        while not self.begun.exists():
            time.sleep(0.02)
        if self.trouble == "refused":
            raise netsid.InputError("invalid-array", "No squares.")
        step.report(0.5)
        return {str(step.index): str((int(step.load("base")) + step.index) ** 2).encode()}


def test_the_step_of_a_helper_that_dies_is_done_by_the_caller(tmp_path):
    shares = []
    made = run_on_cores(
        Squares(tmp_path / "begun", "dies", os.getpid()), lambda _, share: shares.append(share), 2
    )
    assert made == {"base": b"10", "0": b"100", "1": b"121", "2": b"144", "3": b"169"}
    assert shares == sorted(shares) and shares[-1] == 1


def test_an_error_ends_the_helpers(tmp_path):
    before = set(psutil.Process().children())
    with pytest.raises(netsid.InputError, match="No squares"):
        run_on_cores(Squares(tmp_path / "begun", "refused", os.getpid()), workers=2)
    assert set(psutil.Process().children()) <= before


@pytest.mark.parametrize("workers", [0, -1, 1.5, "2", True])
def test_a_wrong_number_of_workers_is_refused(tmp_path, workers):
    with pytest.raises(netsid.InputError, match="Give 1 or more"):
        run_on_cores(Squares(tmp_path, "", 0), workers=workers)
