"""Part of a network with its signals, ready to be fitted on its own."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from netsid.arrays import Bools, Floats, Ints
from netsid.plant.network import Lists, Network

SHORT_GAP = 3  # samples that interpolation bridges tolerably
_FADING = 15  # samples


@dataclass(frozen=True, eq=False)
class Signals:
    """Signals are channels by samples, centered and scaled, with every gap filled.

    Samples come in runs: experiments, cut further at outages. Each run has its own initial state.
    """

    network: Network
    u: Floats
    y: Floats
    seen: Bools  # like y: false where a value was filled in, and must not be fitted or scored
    lengths: tuple[int, ...]
    stand_ins: int = 0  # the last inputs are not the plant's, but stand in for neighbors that were cut off

    @cached_property
    def starts(self) -> Ints:
        return np.array([0, *accumulate(self.lengths)][:-1])

    @cached_property
    def age(self) -> Ints:
        """For each sample, how many precede it in its run."""
        return np.concatenate([np.arange(length) for length in self.lengths])

    @cached_property
    def complete(self) -> Bools:
        """By output: no value was filled in."""
        return np.asarray(self.seen.all(axis=1))

    @cached_property
    def measured(self) -> Bools:
        """By output: it has any value at all."""
        return np.asarray(self.seen.any(axis=1))

    @cached_property
    def feeds(self) -> Bools:
        """Like y: what a predictor is given. A first sample is, even if it is not scored."""
        feeds = self.seen.copy()
        feeds[:, self.starts] |= self.measured[:, None]
        return feeds

    @cached_property
    def observed(self) -> Bools:
        """By subsystem: any of its outputs is measured."""
        return np.bincount(self.network.output_owners, self.measured) > 0

    def split(self, share: float) -> tuple["Signals", "Signals"]:
        """The head of each run, and its last `share`.

        The tail starts with the head's last sample, unseen, so that a state can be handed over.
        """
        heads = [head_length(length, share) for length in self.lengths]
        head = self._select([(0, n) for n in heads])
        tail = self._select([(n - 1, length) for n, length in zip(heads, self.lengths, strict=True)])
        return head, replace(tail, seen=tail.seen & (tail.age > 0))

    def _select(self, spans: list[tuple[int, int]]) -> "Signals":
        def take(series: NDArray[Any]) -> NDArray[Any]:
            parts = [series[:, at + a : at + b] for at, (a, b) in zip(self.starts, spans, strict=True)]
            return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)

        seen = take(self.seen)
        return replace(
            self, u=take(self.u), y=take(self.y), seen=seen, lengths=tuple(b - a for a, b in spans)
        )

    def known(self, ramps: Sequence[int] = ()) -> Floats:
        """The inputs, a row of ones, and how far each input in `ramps` moves until the next sample."""
        ramped = self.u[list(ramps)]
        slopes = np.diff(ramped, append=ramped[:, -1:]) * (np.roll(self.age, -1) > 0)
        return np.vstack([self.u, np.ones(len(self.age)), slopes])

    def plant_inputs(self, i: int) -> list[int]:
        """The inputs of subsystem i that are no stand-ins."""
        return [k for k in self.network.inputs[i] if k < len(self.u) - self.stand_ins]

    def differenced(self) -> "Signals":
        """Changes from one sample to the next, in the same units."""
        u, y = (np.diff(s, prepend=s[:, :1]) * (self.age > 0) for s in (self.u, self.y))
        return replace(self, u=u, y=y, seen=self.seen & np.roll(self.seen, 1, axis=1) & (self.age > 0))

    def delayed(self, delays: Sequence[Sequence[int]]) -> "Signals":
        """Each subsystem's inputs as they arrive, `delays[i]` samples late."""
        if not any(map(any, delays)):
            return self
        network, seen = self.network, self.seen.copy()
        rows = {pair: row for row, pair in enumerate(self.delayed_inputs(delays))}
        inputs: Lists = tuple(
            tuple(rows[pair] for pair in zip(own, late, strict=True))
            for own, late in zip(network.inputs, delays, strict=True)
        )
        now = np.arange(len(self.age))
        u = np.array([self.u[k, now - np.minimum(delay, self.age)] for k, delay in rows])
        # What was under way at the start is unknown, and is felt nearby until it has faded.
        for i, late in enumerate(delays):
            if longest := max(late, default=0):
                near = [k for j in (i, *network.halo([i], 2, upstream=False)) for k in network.outputs[j]]
                seen[near] &= self.age >= longest + min(longest, _FADING)
        names = tuple(network.input_names[k] for k, _ in rows)
        return replace(self, network=replace(network, input_names=names, inputs=inputs), u=u, seen=seen)

    def delayed_inputs(self, delays: Sequence[Sequence[int]]) -> list[tuple[int, int]]:
        """The (input, delay) that each input of the delayed signals is."""
        both = zip(self.network.inputs, delays, strict=True)
        return sorted({pair for own, late in both for pair in zip(own, late, strict=True)})


def head_length(samples: int, share: float) -> int:
    """The samples of a run that are not held out."""
    return max(samples - round(samples * share), 1)


def after(marked: ArrayLike, samples: int) -> Bools:
    """True at each marked sample and the `samples` that follow it, along the last axis."""
    total: Ints = np.cumsum(marked, axis=-1)
    total[..., samples + 1 :] -= total[..., : -samples - 1].copy()
    return total > 0


def stretches(marked: ArrayLike) -> list[tuple[int, int]]:
    """The start and end of each unbroken stretch of marked samples."""
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def longer_than(marked: ArrayLike, samples: int) -> Bools:
    """`marked` without its stretches of at most `samples`."""
    kept = np.zeros_like(marked, dtype=bool)
    for start, end in stretches(marked):
        kept[start:end] = end - start > samples
    return kept
