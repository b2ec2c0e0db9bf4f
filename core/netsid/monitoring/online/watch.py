"""Raising and clearing alarms.

Each row is searched for a sensor that jumps. After each stride, the innovations of a short window are scored
as in a check, and less often those of a long one, which is also searched for shifts. Whatever scores high is
then examined as a check would. All this happens at fixed row numbers, so it does not matter how the rows
are split among updates.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Literal

import numpy as np

from netsid.arrays import Floats, Ints
from netsid.monitoring import baseline, shifts
from netsid.monitoring.diagnosis import diagnose, involved, jumped, shifted, stuck_sensor
from netsid.monitoring.jumps import DELAY, Jump, JumpFilter
from netsid.monitoring.online.memory import LONG_GAP, LONGEST, RECENT, STRIDE, Fault, Memory
from netsid.monitoring.online.observer import Observer
from netsid.monitoring.online.results import MonitorAlarm
from netsid.monitoring.results import Alarm
from netsid.monitoring.reviewing import most_repeats
from netsid.monitoring.scores import RESOLUTION, score
from netsid.monitoring.shifts import ShiftFilter
from netsid.monitoring.tracking import carried
from netsid.plant.network import Network

Window = Literal["short", "long"]
_WINDOWS: dict[Window, tuple[int, int]] = {
    "short": (32, STRIDE),
    "long": (LONGEST, 4 * STRIDE),
}  # rows; every
TESTS_PER_ROW = 1 + sum(1 / every for _, every in _WINDOWS.values())
_SHIFT_TRIALS = math.log10(shifts.TESTS_PER_ROW * LONGEST)  # in one look, which counts as one test
TESTS_PER_ROW += 1 / _WINDOWS["long"][1]

_NEARBY = 3  # hops
_DIVERGED = 1e100
_CALM = 2.0  # a score that a healthy subsystem seldom passes
_CALM_LOOKS = 2  # in a row, to clear an alarm
_REFUTED = 10.0  # the log of the odds against a jump's bias at which it clears
# Other kinds show only while the plant moves in the right way, so a short calm does not clear them.
_STEADY = ("sensor-bias", "sensor-drift", "disturbance")


class Watch:
    """One update of a memory. `raised` and `cleared` collect what it brings."""

    def __init__(
        self, observer: Observer, jumps: JumpFilter, shifts: ShiftFilter, memory: Memory, threshold: float
    ) -> None:
        self.observer, self.jumps, self.memory, self.threshold = observer, jumps, memory, threshold
        self.shifts = shifts
        self.network, self.course = observer.model.network, memory.course
        self.raised: list[MonitorAlarm] = []
        self.cleared: list[MonitorAlarm] = []
        self._firsts = [outputs[0] for outputs in self.network.outputs]
        self._trials = np.log10([len(outputs) for outputs in self.network.outputs])[
            self.network.output_owners
        ]

    def take(self, numbers: Ints, values: Floats) -> None:
        """Rows of outputs and inputs, whose numbers rise."""
        breaks = np.flatnonzero(np.diff(numbers) > 1) + 1
        for first, run in zip(np.split(numbers, breaks), np.split(values, breaks), strict=True):
            gap = int(first[0]) - self.course.rows
            if gap > LONG_GAP or not self.course.rows:
                self._restart(int(first[0]))
            elif gap:
                self._follow(np.full((gap, values.shape[1]), np.nan))
            self._follow(run)

    def _restart(self, row: int) -> None:
        """Forget the state and the rows, but not the alarms."""
        memory = self.memory
        memory.put_scores_away()
        self.course.rows = self.course.since = self.course.upset = row
        memory.x[:], memory.recent[:], memory.scores[:], memory.judged[:] = 0.0, np.nan, 0.0, 0.0

    def _follow(self, z: Floats) -> None:
        while len(z):
            z = z[self._until_event(z[: STRIDE - self.course.rows % STRIDE]) :]
            if self.course.rows % STRIDE == 0:
                if not np.abs(self.memory.x).max() < _DIVERGED:
                    self._restart(self.course.rows)
                    continue
                self.observer.refit(self.memory)
                self._look_back()
                self.memory.settle()

    def _until_event(self, read: Floats) -> int:
        """Take rows up to one that changes how the next are read, and tell how many."""
        memory, outputs = self.memory, len(self.memory.last)
        z, freed = read.copy(), []
        for fault in self.course.faults:
            if fault.found_by == "jump":
                z[:, fault.output] -= fault.alarm.size or 0.0
            elif fault.output is not None:
                z[:, fault.output] = np.nan
                moves = np.abs(read[: len(z), fault.output] - memory.last[fault.output]) > 0
                if moves.any():
                    z = z[: moves.argmax() + 1]
                    freed.append((len(z), fault))
        r = self.jumps.sizes(np.vstack([memory.recent[:, :-outputs], z])[:, self.jumps.channels])
        scores = self._jump_scores(r, RECENT - DELAY, len(z))
        high = np.flatnonzero(scores.max(axis=1) > self.threshold)
        count = int(high[0]) + 1 if len(high) else len(z)

        self._count_repeats(read[:count, :outputs])
        self.observer.advance(memory, z[:count])
        by_subsystem = np.maximum.reduceat(scores[:count], self._firsts, axis=1)
        memory.scores = np.vstack([memory.scores, by_subsystem])[-STRIDE:]
        self._show_scores(count)
        if len(high):
            self._name_jumps()
        for _, fault in filter(lambda pair: pair[0] == count, freed):
            self._clear(fault)
        return count

    def _show_scores(self, rows: int) -> None:
        scores = self.memory.scores[-rows:]
        np.maximum(scores, self.memory.judged.max(axis=0), out=scores)
        for fault in self.course.faults:
            scores[:, fault.involved[0]] = scores[:, fault.involved[0]].clip(fault.alarm.score)

    def _count_repeats(self, y: Floats) -> None:
        memory = self.memory
        values, seen = carried(np.vstack([memory.last, y])), ~np.isnan(y)
        total = memory.repeats + seen.cumsum(axis=0)
        begun = np.where(seen & (y != values[:-1]), total - 1, 0).max(axis=0)
        rows = self.course.rows + 1 + np.arange(len(y))[:, None]
        memory.last, memory.repeats = values[-1], total[-1] - begun
        memory.measured = np.maximum(memory.measured, (rows * seen).max(axis=0))

    def _jump_scores(self, r: Floats, first: int, count: int) -> Floats:
        scores = (self.jumps.scores(r, self.jumps.scale, slice(first, first + count)) - self._trials).clip(0)
        for fault in self.course.faults:
            if fault.output is None:  # it is no longer as it was calibrated, and so a false witness
                around = (fault.involved[0], *self.network.adjacent[fault.involved[0]])
                scores[:, [k for i in around for k in self.network.outputs[i]]] = 0.0
        return scores

    def _name_jumps(self) -> None:
        """Those of the row whose verdict is now due. Several sensors may jump at once."""
        row, named = RECENT - 1 - DELAY, set()
        while True:
            r = self.jumps.sizes(self.memory.recent[:, self.jumps.channels])
            scores = self._jump_scores(r, row, DELAY)
            if scores[0].max() <= self.threshold:
                return
            jump = self.jumps.first(r, scores, row, self.threshold)
            if jump.score <= self.threshold or jump.output in named:
                return
            named.add(jump.output)
            self._jumped(replace(jump, row=self.course.rows - RECENT + jump.row), jumped)

    def _jumped(self, jump: Jump, alarm: Callable[[Network, Jump, float], Alarm]) -> None:
        """From now on the sensor is corrected, so its return shows as a jump too."""
        k, size, bias = jump.output, jump.size, jump.size
        for fault in [f for f in self.course.faults if f.output == k]:
            before = fault.alarm.size or 0.0
            if abs(bias := before + size) < abs(before) / 2:
                size, bias = -before, 0.0
            self._clear(fault)
        self.observer.correct(self.memory, k, min(self.course.rows - jump.row, RECENT), size)
        if bias:
            noise = np.fmax(np.sqrt(self.observer.healthy[k, baseline.POWER]), RESOLUTION * abs(bias))
            self._raise(alarm(self.network, replace(jump, size=bias), abs(bias) / noise), "jump", k)

    def _look_back(self) -> None:
        self._find_stuck()
        for fault in [f for f in self.course.faults if f.found_by == "jump"]:
            self._weigh(fault)
        for at, (window, (length, every)) in enumerate(_WINDOWS.items()):
            if self.course.rows % every:
                continue
            past = self.memory.past(length + DELAY)[:-DELAY]
            e = self.observer.trusted(self.memory, past[:, self.observer.e], self.course.rows - DELAY)
            scores = self._scores(past[:, self.observer.u], past[:, self.observer.y], e)
            self.memory.judged[at] = np.nan_to_num(scores)
            for fault in [f for f in self.course.faults if f.found_by == window]:
                if not np.isnan(scores[fault.involved[0]]):  # silence clears nothing
                    fault.doubt = 0 if (scores[fault.involved] > _CALM).any() else fault.doubt + 1
                if fault.doubt >= _CALM_LOOKS:
                    self._clear(fault)
            if suspects := set(np.flatnonzero(scores > self.threshold).tolist()) - self._explained():
                self._examine(suspects, window)
            if window == "long" and self.shifts.filters:
                self._find_shifts(past, self.memory.judged[at])
        self._show_scores(1)

    def _find_shifts(self, past: Floats, judged: Floats) -> None:
        """A sensor that has shifted is corrected from now on, like one that has jumped."""
        end, z = self.course.rows - DELAY, past[:, : -len(self.memory.last)].copy()
        z[:, self.observer.y] = self.observer.trusted(self.memory, z[:, self.observer.y], end)
        trials = _SHIFT_TRIALS + self._trials.max()
        found, scores = self.shifts.find(z[:, self.shifts.filters.channels], self.threshold + trials)
        np.maximum(judged, np.maximum.reduceat(scores, self._firsts) - trials, out=judged)
        for shift in found:
            i = self.network.output_owners[shift.output]
            # A fault nearby makes a false witness, unless it is corrected.
            loose = [fault for fault in self.course.faults if fault.output is None]
            if not any(i in self._reached(fault) for fault in loose):
                self._jumped(
                    replace(shift, row=end - len(z) + shift.row, score=shift.score - trials), shifted
                )
                self.memory.recent[:, shift.output] = np.nan  # or the start of the correction would be a jump
                self._distrust([i])

    def _scores(self, u: Floats, y: Floats, e: Floats) -> Floats:
        return score(self.network, u, y, e, self.observer.healthy)[1]

    def _explained(self) -> set[int]:
        return {i for fault in self.course.faults for i in self._reached(fault)}

    def _reached(self, fault: Fault) -> list[int]:
        """The subsystems in which a lasting fault is expected to show."""
        return [*fault.involved, *(self.network.adjacent[fault.involved[0]] if fault.output is None else ())]

    def _examine(self, suspects: set[int], window: Window) -> None:
        """The running predictor is misled by spikes and gaps, and a check is not. So it has the last word."""
        length = _WINDOWS[window][0] + DELAY
        if not (found := self.observer.look(self.memory, min(2 * length, LONGEST + DELAY), trusted=True)):
            return
        region, seen = found
        scores = self._scores(region.u[-length:], seen.y[-length:], seen.innovations[-length:])
        if not (suspects := {i for i in suspects if scores[i] > self.threshold}):
            return
        # A lasting fault nearby is examined with them, since it may have grown to reach them.
        nearby = suspects.union(self.network.halo(sorted(suspects), _NEARBY, upstream=False))
        confirmed = {i: float(scores[i]) for i in sorted(nearby) if scores[i] > self.threshold}
        first, lasting = self.course.rows - len(region.y), list(self.course.faults)
        for alarm in diagnose(region, replace(seen, stuck=[]), confirmed, _CALM):
            showing = list(map(self.network.index, involved(alarm)))
            known = [fault for fault in self.course.faults if showing[0] in fault.involved]
            if known := known or [fault for fault in lasting if showing[0] in self._reached(fault)]:
                known[0].involved = list(dict.fromkeys([*known[0].involved, *showing]))
                continue
            # Where no start stands out, the fault was there when the window began.
            onset = first + alarm.onset if alarm.onset else max(self.course.rows - length, first)
            watched = window if alarm.kind in _STEADY else "long"
            self._raise(alarm.model_copy(update={"onset": onset}), watched)

    def _find_stuck(self) -> None:
        """A stuck sensor is left out until it moves. Its alarm replaces those that it caused before."""
        memory, faults = self.memory, self.course.faults
        beyond = memory.repeats - most_repeats(self.observer.healthy)
        due = (beyond >= 0) & ((beyond < STRIDE) | (self.course.rows % _WINDOWS["long"][1] == 0))
        due[[f.output for f in faults if f.found_by == "stuck" and f.output is not None]] = False
        if not due.any() or not (found := self.observer.look(memory, LONGEST)):
            return
        region, seen = found
        first = self.course.rows - len(region.y)
        for run in seen.stuck:
            if due[k := run.output] and first + run.rows.stop == memory.measured[k]:
                i = self.network.output_owners[k]
                for fault in [f for f in faults if f.involved[0] == i and f.output in (None, k)]:
                    self._clear(fault)
                message = (
                    f"Sensor {self.network.output_names[k]!r} stands still at {memory.last[k]:g}. Check it, "
                    "its range and its wiring."
                )
                changes = {"onset": first + run.rows.start, "message": message}
                self._raise(stuck_sensor(region, [run]).model_copy(update=changes), "stuck", k)
                memory.x, memory.recent[:, k] = seen.predicted.following, np.nan
                self._distrust([i])

    def _weigh(self, fault: Fault) -> None:
        """Clear a jump's alarm once the readings fit the model better as they are than corrected.

        That catches a bias that fades, or ends in a gap, and a jump that was the plant's own.
        """
        assert fault.output is not None
        bias = (fault.alarm.size or 0.0) * self.observer.signature(fault.output)
        e = self.memory.recent[:STRIDE, self.observer.e]
        # The model's own error lasts too, so that many rows tell little more than one.
        power = self.observer.healthy[:, baseline.POWER] + LONGEST * baseline.wander(self.observer.healthy)
        power = np.maximum(power, (RESOLUTION * bias) ** 2)
        against = float(np.nansum(-bias * (e + bias / 2) / power))
        fault.doubt = max(fault.doubt + min(against, _REFUTED / _CALM_LOOKS), 0.0)
        if fault.doubt >= _REFUTED:
            self._clear(fault)
            self.memory.recent[:, fault.output] = np.nan  # or the end of the correction would be a jump
            self.course.upset = self.course.rows - 1

    def _raise(
        self, alarm: Alarm, found_by: Literal["jump", "stuck"] | Window, output: int | None = None
    ) -> None:
        course = self.course
        course.raised += 1
        dated = MonitorAlarm(
            **vars(alarm),
            number=course.raised,
            onset_time=course.time(alarm.onset or 0),
            raised=course.rows - 1,
            raised_time=course.time(course.rows - 1),
        )
        showing = list(map(self.network.index, involved(alarm)))
        course.faults.append(Fault(alarm=dated, found_by=found_by, output=output, involved=showing))
        self.raised.append(dated)

    def _clear(self, fault: Fault) -> None:
        row = self.course.rows - 1
        self.course.faults.remove(fault)
        self.cleared.append(
            fault.alarm.model_copy(update={"cleared": row, "cleared_time": self.course.time(row)})
        )
        self._distrust(fault.involved)

    def _distrust(self, subsystems: list[int]) -> None:
        """What a fault did there so far must not raise another alarm."""
        around = [*subsystems, *self.network.halo(subsystems, 1, upstream=False)]
        self.memory.trusted[[k for i in around for k in self.network.outputs[i]]] = self.course.rows
        self.memory.judged[:, around] = 0.0
