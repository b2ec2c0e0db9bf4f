"""A Pipeline on several cores of this machine: the calling process works, and helpers join it.

A helper is a fresh interpreter. It neither forks nor imports the caller's main module, so it serves notebooks
and scripts without a main guard alike. It holds no record, but asks for the channels that a step reads.
Steps are repeatable, so whatever goes wrong in a helper, the caller does that step itself.
"""

import io
import os
import pickle
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import IO, Any

import psutil
from threadpoolctl import threadpool_limits

from netsid.errors import InputError
from netsid.machine import child_environment, cores
from netsid.pipeline import Pipeline, Progress, Stage, Step, run_in_process, stage_progress

_GRACE = 0.5  # seconds; a run that ends sooner would gain nothing from helpers
_INTERPRETER_BYTES = 300_000_000


def run_on_cores(
    pipeline: Pipeline, progress: Progress | None = None, workers: int | None = None, record: object = None
) -> dict[str, bytes]:
    """The artifacts of `run_in_process`, from `workers` processes. The pipeline's `record` is not copied.

    By default there is one for each core, as far as the free memory goes.
    """
    if workers is None:
        room = psutil.virtual_memory().available // (pipeline.peak_bytes + _INTERPRETER_BYTES)
        workers = min(cores(), room)
    elif isinstance(workers, bool) or not isinstance(workers, int) or workers < 1:
        raise InputError("invalid-options", f"workers is {workers!r}. Give 1 or more, or None for all cores.")
    helpers = min(workers, max(stage.steps for stage in pipeline.stages)) - 1
    with threadpool_limits(1):
        if helpers < 1:
            return run_in_process(pipeline, progress)
        return _Run(pipeline, record).to_the_end(helpers, progress)


class _Run:
    """Each helper is served by a thread of the caller."""

    def __init__(self, pipeline: Pipeline, record: object) -> None:
        self._pipeline, self._record = pipeline, record
        self._artifacts: dict[str, bytes] = {}
        self._changed, self._ended = threading.Condition(), threading.Event()
        self._waiting: deque[tuple[str, int]] = deque()
        self._shares: dict[tuple[str, int], float] = {}  # of each step of the stage, how much is done
        self._away = 0  # steps that helpers hold
        self._processes: list[subprocess.Popen[bytes]] = []

    def to_the_end(self, helpers: int, progress: Progress | None) -> dict[str, bytes]:
        sent = _packed(self._pipeline, self._record)
        threads = [threading.Thread(target=self._serve, args=(sent,), daemon=True) for _ in range(helpers)]
        try:
            for thread in threads:
                thread.start()
            for stage, report in stage_progress(self._pipeline, progress):
                self._run_stage(stage, report)
        finally:
            with self._changed:
                self._ended.set()
                self._changed.notify_all()
                for process in self._processes:
                    process.kill()
            for thread in filter(threading.Thread.is_alive, threads):
                thread.join()
        return self._artifacts

    def _run_stage(self, stage: Stage, report: Callable[[float], None]) -> None:
        """Progress is told in this thread alone."""

        def advance(step: tuple[str, int] | None, share: float = 1.0) -> None:
            if step:
                self._shares[step] = max(share, self._shares[step])
            report(sum(self._shares.values()))

        with self._changed:
            self._shares = {(stage.name, index): 0.0 for index in range(stage.steps)}
            self._waiting.extend(self._shares)
            step: tuple[str, int] | None = self._waiting.popleft()
            self._changed.notify_all()
        while True:
            if step:
                made = self._pipeline.run(Step(*step, self._artifacts.__getitem__, partial(advance, step)))
                self._artifacts.update(made)
            advance(step)
            with self._changed:
                if not (self._waiting or self._away):
                    return advance(None)
                if not self._waiting:
                    self._changed.wait(0.5)
                step = self._waiting.popleft() if self._waiting else None

    def _serve(self, sent: bytes) -> None:
        self._ended.wait(_GRACE)
        with suppress(Exception):
            with self._changed:
                if self._ended.is_set():
                    return
                self._processes.append(process := _start())
            with process:
                assert process.stdin and process.stdout
                try:
                    line = _Line(process.stdout, process.stdin)
                    self._exchange(line, sent)
                    while step := self._take():
                        self._delegate(line, step)
                finally:
                    process.kill()

    def _take(self) -> tuple[str, int] | None:
        with self._changed:
            self._changed.wait_for(lambda: self._waiting or self._ended.is_set())
            if self._ended.is_set():
                return None
            self._away += 1
            return self._waiting.popleft()

    def _delegate(self, line: "_Line", step: tuple[str, int]) -> None:
        made = None
        try:
            made = self._exchange(line, step)
        finally:
            with self._changed:
                self._away -= 1
                if made is None:
                    self._waiting.appendleft(step)
                else:
                    self._artifacts.update(made)
                    self._shares[step] = 1.0
                self._changed.notify_all()

    def _exchange(self, line: "_Line", message: Any) -> Any:
        """Answers the helper's questions until it is done with the `message`."""
        while True:
            kind, subject = line.ask(message)
            if kind == "done":
                return subject
            if kind == "artifact":
                message = self._artifacts[subject]
            elif kind == "channels":
                message = self._record.read(subject)  # type: ignore[attr-defined]
            else:
                message = getattr(self._record, subject, None)


class _Line:
    """Pipes between a caller and its own helper, which nobody else can write to."""

    def __init__(self, source: IO[bytes], target: IO[bytes]) -> None:
        self.source, self._target = source, target

    def ask(self, message: Any) -> Any:
        pickle.dump(message, self._target, pickle.HIGHEST_PROTOCOL)
        self._target.flush()
        return pickle.load(self.source)


class _Borrowed:
    """In a helper, the caller's record."""

    def __init__(self, line: _Line) -> None:
        self._line = line

    def read(self, columns: Sequence[int]) -> Any:
        return self._line.ask(("channels", list(columns)))

    def __getattr__(self, name: str) -> Any:
        setattr(self, name, value := self._line.ask(("attribute", name)))
        return value


def _packed(pipeline: Pipeline, record: object) -> bytes:
    class Packer(pickle.Pickler):
        def persistent_id(self, value: Any) -> str | None:
            return "record" if value is record and record is not None else None

    Packer(file := io.BytesIO(), pickle.HIGHEST_PROTOCOL).dump(pipeline)
    return file.getvalue()


def _start() -> subprocess.Popen[bytes]:
    if getattr(sys, "frozen", False):
        raise OSError("a frozen program has no interpreter to start")
    return subprocess.Popen(
        [sys.executable, "-P", "-c", f"from {__name__} import _help; _help()"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=child_environment(sys.path),
        start_new_session=True,  # Ctrl-C is the caller's to handle
    )


def _help() -> None:
    """Ends with an error when the caller has gone, at the latest after the present step."""
    from netsid.kernels.warming import warm  # not above, since that module is also run as a script

    line = _Line(sys.stdin.buffer, os.fdopen(os.dup(1), "wb"))
    os.dup2(2, 1)
    borrowed = _Borrowed(line)

    class Unpacker(pickle.Unpickler):
        def persistent_load(self, _: Any) -> _Borrowed:
            return borrowed

    warm()
    pipeline: Pipeline = Unpacker(io.BytesIO(pickle.load(line.source))).load()
    made: Mapping[str, bytes] = {}
    while True:
        stage, index = line.ask(("done", dict(made)))
        made = pipeline.run(Step(stage, index, lambda name: line.ask(("artifact", name)), lambda _: None))
