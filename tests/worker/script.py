"""A real identification with one more stage in its middle, whose steps do as a test tells them."""

import io
import json
import os
import signal
import time
from functools import cache
from pathlib import Path
from typing import Literal

import numpy as np

import netsid_worker.store.jobs
from netsid.errors import IdentificationError
from netsid.identification.pipeline import Identification
from netsid.pipeline import MODEL, Stage, run_in_process
from netsid.simulation import simulate
from netsid_worker.requests import IdentifyRequest
from tests.stack import until

HERE = Path(__file__).parent
_PATH = [str(HERE / "site"), str(HERE.parents[1]), os.environ.get("PYTHONPATH")]
ENVIRONMENT = {"PYTHONPATH": os.pathsep.join(filter(None, _PATH))}
OPTIONS = {"method": "subspace", "order": 2}


class ScriptRequest(IdentifyRequest):
    kind = "script"

    folder: str
    act: Literal["hold", "hang", "die", "raise", "refuse"] = "hold"
    """`hold` reports progress until the file `go` exists; `hang` waits for it in silence."""
    width: int = 1

    def pipeline(self, *arguments):
        return Scripted(super().pipeline(*arguments), self)


class Scripted:
    def __init__(self, inner, request):
        self.inner, self.request, self.peak_bytes = inner, request, inner.peak_bytes
        first, *rest = inner.stages
        self.stages = [
            first,
            Stage("scripted", request.width, sum(stage.weight for stage in inner.stages)),
            *rest,
        ]

    def run(self, step):
        if step.stage != "scripted":
            return self.inner.run(step)
        folder, act = Path(self.request.folder), self.request.act
        with (folder / "starts").open("a") as file:
            file.write(f"{os.getpid()}\n")
        if act == "die":
            os.kill(os.getpid(), signal.SIGKILL)
        if act == "raise":
            raise ZeroDivisionError
        if act == "refuse":
            raise IdentificationError("no-excitation", "The inputs never move.")
        while not (folder / "go").exists():
            if act == "hold":
                step.report(0.5)
            time.sleep(0.02)
        return {f"scripted-{step.index}": b""}


def install():
    parse = netsid_worker.store.jobs.parse_request
    netsid_worker.store.jobs.parse_request = lambda kind, text: (
        ScriptRequest.parse(json.loads(text)) if kind == "script" else parse(kind, text)
    )


@cache
def example():
    """A dataset and its plant."""
    return simulate({"layout": {"kind": "chain", "shape": [4]}, "samples": 600, "seed": 3})[:2]


@cache
def _expected():
    return run_in_process(Identification(*example(), OPTIONS))[MODEL]


def assert_is_expected_model(content):
    with np.load(io.BytesIO(content)) as found, np.load(io.BytesIO(_expected())) as expected:
        for name in ("A_data", "B_data", "C_data", "K_data", "vaf_simulation"):
            np.testing.assert_allclose(found[name], expected[name], rtol=1e-7, atol=1e-10)


def ordinary(store, **fields):
    dataset, plant = example()
    return IdentifyRequest(dataset=store.datasets.add(dataset).id, plant=plant, options=OPTIONS, **fields)


class Run:
    """A scripted job, as the test that submits it sees it."""

    def __init__(self, store, folder, **script):
        folder.mkdir(exist_ok=True)
        self.store, self.folder = store, folder
        self.request = ScriptRequest(**dict(ordinary(store)) | script, folder=str(folder))
        self.id = store.jobs.submit(self.request, request_id="request-7").id

    @property
    def job(self):
        return self.store.jobs.get(self.id)

    def starts(self):
        """The process of each attempt at a scripted step."""
        path = self.folder / "starts"
        return [int(pid) for pid in path.read_text().split()] if path.exists() else []

    def wait_for_start(self, number=1, seconds=90):
        until(lambda: len(self.starts()) >= number, f"start {number} of the scripted step", seconds)
        return self.starts()[number - 1]

    def go(self):
        (self.folder / "go").touch()

    def finish(self):
        self.go()
        assert_succeeds_once(self.store, self.id)


def wait(store, id):
    until(lambda: store.jobs.get(id).finished_at, f"the end of {id}")
    return store.jobs.get(id)


def scratch(store, id):
    return [key for key, _ in store.blobs.scan("scratch") if id in key]


def assert_succeeds_once(store, id):
    job = wait(store, id)
    assert (job.state, job.error, job.progress) == ("succeeded", None, 1), job
    assert [model.id for model in store.models.page(job_id=id).items] == [job.model]
    assert store.jobs.result(id)["model"] == job.model
    assert_is_expected_model(store.models.content(job.model))
