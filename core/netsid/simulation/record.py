"""A simulated record that is computed when it is read, and only as far as it is read."""

from collections.abc import Iterable, Iterator, Sequence
from enum import IntEnum
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from netsid.arrays import Floats, Ints
from netsid.kernels.recursion import respond
from netsid.simulation.truth import Part, Truth, spans

_CHUNK_VALUES = 8_000_000  # states times samples that are in memory at once
CHUNK_BYTES = 4 * 8 * _CHUNK_VALUES  # with the copies that the recursion makes
_FOLDED_STATES = 256  # beyond this a loop over samples is quicker than folding time, and keeps no states


class Stream(IntEnum):
    """Each subsystem has one sequence of random numbers for each of these, in each run."""

    INPUT = 0
    NOISE = 1
    TEST = 2


class SimulatedRecord:
    """A `Record` of all inputs, then all outputs. Any way of reading it gives the same data to 1e-9."""

    start = None

    def __init__(self, truth: Truth, run: int = 0) -> None:
        self.truth = truth
        self.run = run
        self.lengths = (truth.spec.samples,)
        self.sample_time = truth.system.time_step

    @cached_property
    def names(self) -> tuple[str, ...]:
        plant = self.truth.spec.plant()
        numbers = [str(i + 1) for i in range(self.truth.size)]
        groups = (plant.inputs, plant.outputs)
        return tuple(name.replace("{i}", number) for group in groups for number in numbers for name in group)

    def read(self, columns: Sequence[int]) -> Floats:
        truth, samples = self.truth, self.lengths[0]
        m, r = truth.inputs, truth.outputs
        wanted = np.asarray(columns, dtype=np.int64)
        is_input = wanted < truth.size * m
        driven, input_number = np.divmod(wanted[is_input], m)
        measured, output_number = np.divmod(wanted[~is_input] - truth.size * m, r)
        owners = np.unique(measured)
        region = np.union1d(driven, truth.region(owners, samples) if len(owners) else owners)
        values = np.empty((len(wanted), samples))
        if not len(region):
            return values.T

        u_columns = np.searchsorted(region, driven) * m + input_number
        run = Response(truth.part(region), np.searchsorted(region, measured) * r + output_number)
        at = 0
        for u in self.excite(region, Stream.INPUT, samples):
            values[is_input, at : at + len(u)] = u.T[u_columns]
            if len(owners):
                values[~is_input, at : at + len(u)] = run.advance(u).T
            at += len(u)

        if truth.spec.snr_db is not None:
            level = 10 ** (-truth.spec.snr_db / 20)
            generators = self._generators(Stream.NOISE, measured * r + output_number)
            for row, generator in zip(np.flatnonzero(~is_input), generators, strict=True):
                values[row] += level * values[row].std() * generator.standard_normal(samples)
        return values.T

    def excite(self, region: Ints, stream: Stream, samples: int) -> Iterator[Floats]:
        """The inputs of `region`, samples by inputs, a chunk of time after another. Tests are white."""
        truth = self.truth
        kind, hold = "white" if stream is Stream.TEST else truth.spec.input, truth.spec.hold
        generators = list(self._generators(stream, spans(region, truth.inputs)))
        chunk = max(_CHUNK_VALUES // (len(region) * max(truth.order, truth.inputs)), 16)
        last = np.zeros((len(generators), 1))
        for start in range(0, samples, chunk):
            times = np.arange(start, min(start + chunk, samples))
            changes = times % hold == 0 if kind == "steps" else np.ones(len(times), dtype=bool)
            u = np.empty((len(generators), changes.sum()))
            for row, generator in zip(u, generators, strict=True):
                generator.standard_normal(out=row)
            if kind == "binary":
                u = np.copysign(1.0, u)
            elif kind == "steps":
                u = np.hstack([last, u])[:, np.cumsum(changes)]
            elif kind == "lowpass":
                from scipy.signal import lfilter  # slow to import

                pole = np.exp(-1 / hold)
                u, _ = lfilter([np.sqrt(1 - pole**2)], [1, -pole], u, zi=pole * last)
            last = u[:, -1:]
            yield u.T

    def _generators(self, stream: Stream, channels: Iterable[int]) -> Iterator[np.random.Generator]:
        for channel in channels:
            key = np.random.SeedSequence(self.truth.spec.seed, spawn_key=(self.run, stream, int(channel)))
            yield np.random.Generator(np.random.SFC64(key))


class Response:
    """Some outputs of x(k+1) = A x + B u + f, y = C x + D u, from x = 0 and a chunk of time at a call."""

    def __init__(self, part: Part, outputs: Ints, f: Floats | None = None) -> None:
        states = part.A.shape[0]
        self.part = Part(part.A, part.B, part.C[outputs], part.D[outputs])
        self.f = np.zeros(states) if f is None else f
        self.x = np.zeros(states)
        self._step = sp.hstack([part.A, part.B, sp.csr_array(self.f[:, None])], format="csr")
        self._seen = np.unique(self.part.C.indices)  # the states that the outputs read

    def advance(self, u: Floats) -> Floats:
        """Both `u` and the result are samples by channels."""
        part, states = self.part, len(self.x)
        if states <= _FOLDED_STATES:
            drive = u @ part.B.T + self.f
            x = respond(part.A, drive, self.x)
            self.x, seen = part.A @ x[-1] + drive[-1], x[:, self._seen]
        else:
            now, seen = np.concatenate([self.x, u[0], [1.0]]), np.empty((len(u), len(self._seen)))
            for first in range(0, len(u), 16):  # a row of a column-major u is slow to gather alone
                for k, inputs in enumerate(np.ascontiguousarray(u[first : first + 16]), first):
                    now.take(self._seen, out=seen[k], mode="clip")
                    now[states:-1] = inputs
                    now[:states] = self._step @ now
            self.x = now[:states]
        y = part.C[:, self._seen] @ seen.T
        return np.asarray(y + part.D @ u.T if part.D.nnz else y).T
