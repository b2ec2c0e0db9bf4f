"""All that a monitor keeps between rows. It is bounded, and comes in parts of which a row changes few.

The part `NOW` changes with every row. Older rows and scores lie in two rings of parts, of `STRIDE` rows each,
that are written once and read only when needed.
"""

import io
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel

from netsid.arrays import Floats, Ints
from netsid.monitoring.jumps import DELAY
from netsid.monitoring.online.results import MonitorAlarm
from netsid.statespace.matrices import StateSpace

NOW = "now"
STRIDE = 16  # rows between two looks at the recent past
RECENT = STRIDE + DELAY  # the last `DELAY` of these may yet be corrected for a jump
LONGEST = 256  # the rows that a look may take in before those
LONG_GAP = 64  # rows; after more, the past says little of the state
_ROW_PARTS = LONGEST // STRIDE + 2  # two to spare, so that a reader is not overtaken by a writer
_SCORE_PARTS = 64
SCORE_PARTS = [f"scores-{slot}" for slot in range(_SCORE_PARTS)]
_ARRAYS = ("x", "recent", "scores", "judged", "held", "last", "repeats", "measured", "trusted")

Load = Callable[[str], bytes | None]
"""Gives a part by its name, or None if there is none."""


class Fault(BaseModel):
    """An alarm that lasts, with what it takes to clear it."""

    alarm: MonitorAlarm
    found_by: Literal["jump", "stuck", "short", "long"]
    output: int | None = None  # the sensor that is corrected or left out
    involved: list[int]  # the subsystems that show it, its own first
    doubt: float = 0.0  # the evidence that it is over


class Course(BaseModel):
    """How far the monitor has come."""

    version: Literal[1] = 1
    rows: int = 0  # up to the last one with a value
    announced: int = 0  # and with the empty ones after it, where rows have no times
    since: int = 0  # the first row after the last long gap
    upset: int = 0  # the last row that left the state in doubt
    origin: float | None = None  # the time of row 0
    step: float | None = None
    raised: int = 0
    faults: list[Fault] = []

    def time(self, row: int) -> float | None:
        return None if self.origin is None or self.step is None else self.origin + row * self.step


@dataclass(eq=False)
class Memory:
    """A row is the outputs as corrected, then the inputs, then the innovations; NaN where missing."""

    course: Course
    x: Floats
    recent: Floats  # the last `RECENT` rows
    scores: Floats  # the last `STRIDE` rows by subsystems
    judged: Floats  # by subsystem, its last scores over the short and the long window
    held: Floats  # the last value of each input
    last: Floats  # and of each output, as it was read
    repeats: Ints  # by output, how often in a row it has had that value
    measured: Ints  # by output, the rows up to its last value
    trusted: Ints  # by output, the first row that no fault of the past has marked
    load: Load = lambda name: None
    written: dict[str, bytes] = field(default_factory=dict)

    @classmethod
    def blank(cls, model: StateSpace) -> "Memory":
        outputs, count = len(model.y0), len(model.network)
        return cls(
            Course(step=model.sample_time),
            np.zeros(len(model.f)),
            np.full((RECENT, 2 * outputs + len(model.u0)), np.nan),
            np.zeros((STRIDE, count)),
            np.zeros((2, count)),
            model.u0.copy(),
            np.full(outputs, np.nan),
            *np.zeros((3, outputs), dtype=np.int64),
        )

    @classmethod
    def stored(cls, content: bytes, load: Load) -> "Memory":
        """From the part `NOW`."""
        text, *arrays = _unpack(content, 1 + len(_ARRAYS))
        return cls(
            Course.model_validate_json(text.tobytes()), **dict(zip(_ARRAYS, arrays, strict=True)), load=load
        )

    def changes(self) -> dict[str, bytes]:
        """The parts to store."""
        text = np.frombuffer(self.course.model_dump_json().encode(), np.uint8)
        return self.written | {NOW: _pack(text, *(getattr(self, name) for name in _ARRAYS))}

    def settle(self) -> None:
        """After each `STRIDE` rows: put away those that can no longer change, and the scores."""
        turn = self.course.rows // STRIDE
        self.written[f"rows-{turn % _ROW_PARTS}"] = _pack(self.recent[:STRIDE])
        self.put_scores_away()

    def put_scores_away(self) -> None:
        rows = self._scored_rows()
        if len(rows):
            scores = self.scores[-len(rows) :].astype(np.float16)
            self.written[SCORE_PARTS[rows[0] // STRIDE % _SCORE_PARTS]] = _pack(rows, scores)

    def past(self, count: int) -> Floats:
        """The last `count` rows, or those since the last long gap if they are fewer."""
        rows = self.course.rows
        count = min(count, rows - self.course.since)
        turn, parts = (rows - 1) // STRIDE, []
        parts.append(self.recent[-(rows - turn * STRIDE + DELAY) :])
        while sum(map(len, parts)) < count:
            content = self._part(f"rows-{turn % _ROW_PARTS}")
            parts.append(_unpack(content, 1)[0] if content else np.full_like(self.recent[:STRIDE], np.nan))
            turn -= 1
        joined = np.vstack(parts[::-1])
        return joined[len(joined) - count :]

    def history(self, subsystems: list[int]) -> tuple[Ints, Floats]:
        """The rows that have a score, and these scores."""
        rows = self._scored_rows()
        parts = [(rows, self.scores[STRIDE - len(rows) :, subsystems])]
        for content in filter(None, map(self._part, SCORE_PARTS)):
            rows, scores = _unpack(content, 2)
            parts.append((rows, scores[:, subsystems]))
        rows, once = np.unique(np.concatenate([part[0] for part in parts]), return_index=True)
        kept = rows >= self.course.rows - STRIDE * _SCORE_PARTS
        return rows[kept], np.vstack([part[1] for part in parts])[once[kept]]

    def _scored_rows(self) -> Ints:
        rows = self.course.rows
        return np.arange(max((rows - 1) // STRIDE * STRIDE, self.course.since), rows)

    def _part(self, name: str) -> bytes | None:
        return self.written.get(name) or self.load(name)


def stored_bytes(model: StateSpace) -> int:
    """About the most that the parts of a monitor take together."""
    row = 8 * (2 * len(model.y0) + len(model.u0))
    return row * (STRIDE * _ROW_PARTS + RECENT) + 2 * len(model.network) * STRIDE * _SCORE_PARTS


def _pack(*arrays: Any) -> bytes:
    """One npy file after another, which is several times quicker than an npz."""
    file = io.BytesIO()
    for array in arrays:
        np.save(file, array, allow_pickle=False)
    return file.getvalue()


def _unpack(content: bytes, count: int) -> list[Any]:
    file = io.BytesIO(content)
    return [np.load(file, allow_pickle=False) for _ in range(count)]
