"""Whether a subsystem's inputs react to its outputs.

A controller shows in one of three ways. While set points or disturbances move, past outputs tell where the
input goes next, beyond all that past inputs tell. While they stand still, that is no longer so, since the
input itself then records the outputs; but the input is then exactly a PID law of them. A relay
is too far from linear for either test, but switches whenever an output crosses one of a few levels.
"""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from scipy.special import chdtri

from netsid.arrays import Floats, Ints
from netsid.identification.screening.signals import Signals
from netsid.kernels.filters import lowpass
from netsid.kernels.lagged import least_squares, ridge_solve, unexplained

Loop = Literal["moving", "still", "swapped"]  # by its set point; or no loop, but a plant listed backwards

_LAGS, _AHEAD = 8, 3
_MEMORIES = (4, 16, 64, 256)  # time constants of filters that span a slow plant's response to its inputs
_TELLING = 0.01  # of an input's unforeseen moves: the least that past outputs must explain
_DRIVEN = 0.1  # the same, from which the input may be what is driven
_CHANCE = 1e-7
_EXACT = 1e-5  # of the variance of an input's moves: what rounding in a log leaves of a law
_LAW_SAMPLES = 2000  # about so many show an exact law
_SET_POINTS = 3  # of a relay
_CONSISTENT = 0.5  # how well its switches and the crossings must coincide, from 0 by chance to 1
_FOLLOWED = 0.9  # of the samples; in the rest a set point may jump, or an actuator saturate


def controlled(signals: Signals, subsystems: Sequence[int]) -> dict[int, Loop]:
    """Those of `subsystems` that have an input of their own under feedback, each with its kind."""
    network = signals.network
    rows = np.flatnonzero((signals.age >= _LAGS) & (np.roll(signals.age, -_AHEAD) > signals.age))
    found: dict[int, Loop] = {}
    for i in subsystems:
        inputs = [k for k in signals.plant_inputs(i) if k not in network.shared and signals.u[k].any()]
        outputs = [k for k in network.outputs[i] if signals.measured[k]]
        if not inputs or not outputs:
            continue
        near = list(dict.fromkeys(k for j in (i, *network.neighbors[i]) for k in signals.plant_inputs(j)))
        u = signals.u[near]
        slow = [lowpass(u, tau, signals.starts) for tau in _MEMORIES]
        y = _held(signals, [*outputs, *(k for j in network.neighbors[i] for k in network.outputs[j])])
        own, others = y[: len(outputs)], y[len(outputs) :]
        around = [_at(series, rows - 1) for series in (u, *slow, others)]
        around += [_at(u, rows - 2), np.ones((1, len(rows)))]
        for k in inputs if len(rows) > 3 * (sum(map(len, around)) + _LAGS + 4 * len(outputs)) else ():
            if loop := _Test(signals.u[k], own, around, rows).loop():
                found[i] = loop
                break
    return found


def _held(signals: Signals, outputs: list[int]) -> Floats:
    """A value that was interpolated knows the future, so each output holds its last measurement instead."""
    y = signals.y[outputs]
    if signals.complete[outputs].all():
        return y
    latest = np.maximum.accumulate(np.where(signals.seen[outputs], np.arange(y.shape[1]), 0), axis=1)
    return np.take_along_axis(y, latest, axis=1)


def _at(series: Floats, rows: Ints) -> Floats:
    """Without a copy, in a record of one run."""
    if len(rows) and rows[-1] - rows[0] == len(rows) - 1:
        return series[:, rows[0] : rows[-1] + 1]
    return series[:, rows]


class _Test:
    """One input `u` and the outputs `y` of its subsystem, at the samples `rows`."""

    def __init__(self, u: Floats, y: Floats, around: list[Floats], rows: Ints) -> None:
        self._u = {lag: _at(u[None], rows - lag) for lag in range(-_AHEAD, _LAGS + 1)}
        self._y = {lag: _at(y, rows - lag) for lag in range(-_AHEAD, 4)}
        inputs = (self._u[lag] for lag in (*range(2, _LAGS + 1), 1))
        self._past = np.vstack([*around, *inputs, *(self._y[lag] for lag in (1, 2, 3))])

    def loop(self) -> Loop | None:
        if len(switches := _switches(self._u[0][0])):
            if _is_timer(switches):
                return None
            if any(_is_relay(switches, y) for lag in (0, 1) for y in self._y[lag]):
                return "moving"
        gram, cross = self._past @ self._past.T, self._past @ self._u[0].T
        unforeseen, before = (
            self._u[0] - ridge_solve(gram[terms, terms], cross[terms]).T @ self._past[terms]
            for terms in (slice(None), slice(-3 * len(self._y[0])))  # with past outputs, and without
        )
        if self._obeys_a_law(unforeseen):
            return "still"
        told = 1 - (np.sum(unforeseen**2) + 1e-9) / (np.sum(before**2) + 1e-9)
        chance = chdtri(3 * len(self._y[0]), _CHANCE) / (unforeseen.size - len(self._past))
        if told > _DRIVEN and self._felt() < chance + _TELLING:
            return "swapped"
        return "moving" if told > _TELLING + chance and not self._reinforces() else None

    def _felt(self) -> float:
        """The largest share of an output's unforeseen moves that past inputs explain."""
        own = np.vstack([*(self._y[lag] for lag in (1, 2, 3)), np.ones_like(self._u[0])])
        inputs = np.vstack([own, *(self._u[lag] for lag in (1, 2, 3))])
        before, after = (np.sum(unexplained(self._y[0], terms) ** 2, axis=1) for terms in (own, inputs))
        return float(np.max(1 - after / before.clip(1e-300)))

    def _reinforces(self) -> bool:
        """A controller opposes an output's moves. A measured boundary, such as a rod's end, follows them."""
        ahead = range(-_AHEAD, 0)
        surprise = unexplained(self._y[0], self._past)
        answer = surprise @ np.sum([self._u[lag] for lag in ahead], axis=0).T
        given = np.vstack([self._past, self._y[0]])
        push, moved = (
            unexplained(self._u[0], given),
            unexplained(np.sum([self._y[lag] for lag in ahead], axis=0), given),
        )
        effect = moved @ push.T / np.sqrt(np.mean(moved**2, axis=1, keepdims=True) * np.sum(push**2) + 1e-300)
        k = int(np.argmax(np.abs(answer[:, 0]) / np.linalg.norm(surprise, axis=1).clip(1e-150)))
        return bool(effect[k, 0] * np.sign(answer[k, 0]) > 2)

    def _obeys_a_law(self, unforeseen: Floats) -> bool:
        """Whether a PID law explains what the past does not. Feedthrough would, but for the integral."""
        some = slice(None, None, max(unforeseen.size // _LAW_SAMPLES, 1) | 1)
        u, y = ({lag: series[:, some] for lag, series in own.items()} for own in (self._u, self._y))
        moves, unforeseen = u[0] - u[1], unforeseen[:, some]
        if np.count_nonzero(moves) < moves.size / 2:
            return False
        proportional = np.vstack([y[0] - y[1], y[1] - y[2], np.ones_like(moves)])
        law, kept = np.vstack([proportional, y[0]]), np.ones(moves.size, dtype=bool)
        for _ in range(2):
            errors = np.abs(moves - least_squares(moves * kept, law * kept) @ law)[0]
            kept = errors <= np.quantile(errors, _FOLLOWED)
        floor = _EXACT * np.mean(moves[:, kept] ** 2)

        def left_by(terms: Floats) -> float:
            return float(np.mean(unexplained(moves[:, kept], terms[:, kept]) ** 2) + floor)

        if (left := left_by(law)) >= 0.1 * np.mean(unforeseen[:, kept] ** 2):
            return False
        explains = left < 2 * left_by(np.vstack([law, u[1], u[2], y[3]]))
        return bool(explains and (left_by(proportional) > 2 * left or left < 2 * floor))


def _switches(u: Floats) -> Ints:
    """The samples after which an on/off input switches; none for any other input, or if they are few."""
    on = u > u.min()
    switches = np.flatnonzero(np.diff(on))
    return switches if len(switches) >= 16 and np.ptp(u[on]) < 0.1 * np.ptp(u) else switches[:0]


def _is_timer(switches: Ints) -> bool:
    """Whether it stays on, and off, for one or two fixed times. An output is then merely a clock."""
    held = np.diff(switches)
    return sum(np.sort(np.bincount(own))[-2:].sum() for own in (held[::2], held[1::2])) > 0.97 * len(held)


def _is_relay(switches: Ints, y: Floats) -> bool:
    """Whether an input switches when, and only when, an output crosses one of a few levels."""
    low, high = np.minimum(y[:-1], y[1:]), np.maximum(y[:-1], y[1:])
    phase = np.searchsorted(switches, np.arange(len(low))) % 2
    chance, crossed, best = len(switches) / len(low), np.zeros(len(low), dtype=bool), 0.0
    for _ in range(min(_SET_POINTS, len(switches) // 16)):
        for state in (0, 1):
            if len(left := switches[state::2][~crossed[switches[state::2]]]):
                starts, ends = np.sort(low[left]), np.sort(high[left])
                level = ends[np.argmax(np.searchsorted(starts, ends) - np.searchsorted(ends, ends))]
                crossed |= (low < level) & (level <= high) & (phase == state)
        best = max(best, float(crossed[switches].sum()) / max(len(switches), int(crossed.sum())))
    return best > chance + _CONSISTENT * (1 - chance)
