"""A model of identical subsystems, laid out at another size."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from netsid.arrays import Floats, Ints, Sparse
from netsid.errors import InputError
from netsid.plant.description import Layout, Plant
from netsid.plant.network import Network
from netsid.statespace.matrices import StateSpace
from netsid.statespace.subsystem_view import SubsystemView

_SAMPLED = 200  # subsystems that the common matrices are read from


def resized(model: StateSpace, layout: Layout) -> StateSpace:
    """K is zero unless all subsystems share that too. The result has no assessment."""
    old = model.network
    chosen = np.unique(np.linspace(0, len(old) - 1, min(len(old), _SAMPLED)).astype(int)).tolist()
    views = {i: model.subsystem(i) for i in chosen}
    first = views[0]
    if len({(len(view.A), len(view.outputs), model.delays[i]) for i, view in views.items()}) > 1:
        raise _not_identical("their states or channels")
    own = {name: _common([getattr(view, name) for view in views.values()]) for name in "ABCD"}
    if differing := [name for name, block in own.items() if block is None]:
        raise _not_identical(" and ".join(differing))
    couplings = _by_direction(old, views, "E", layout)
    if couplings is None:
        raise _no_coupling()

    network = Network.of(_plant(old, first, layout))
    table, (n, m), r = layout.neighbor_table(), (len(first.A), len(first.inputs)), len(first.outputs)
    size = len(network)
    states, outputs = np.arange(size * n).reshape(size, n), np.arange(size * r).reshape(size, r)
    inputs = np.array(network.inputs, dtype=np.int64).reshape(size, m)
    total = len(network.input_names)

    def coupled(diagonal: Any, others: list[Floats], columns: Ints) -> Sparse:
        matrix = _blocks(diagonal, states, columns, (states.size, columns.size))
        for block, near in zip(others, table.T, strict=True):
            matrix += _blocks(block, states[near >= 0], columns[near[near >= 0]], matrix.shape)
        return matrix

    gain = _common([view.K[view.name] for view in views.values()])
    gains = _by_direction(old, views, "K", layout)
    K = sp.csr_array((states.size, outputs.size))
    f, u0, y0 = _common_offsets(model)
    levels = np.empty(total)
    levels[inputs] = u0
    return StateSpace(
        network,
        np.full(size, first.order),
        (model.delays[0],) * size,
        A=coupled(own["A"], couplings, states),
        B=_blocks(own["B"], states, inputs, (states.size, total)),
        C=_blocks(own["C"], outputs, states, (outputs.size, states.size)),
        D=_blocks(own["D"], outputs, inputs, (outputs.size, total)),
        K=K if gain is None or gains is None else coupled(gain, gains, outputs),
        f=np.tile(f, size),
        u0=levels,
        y0=np.tile(y0, size),
        sample_time=model.sample_time,
    )


def _common_offsets(model: StateSpace) -> tuple[Floats, Floats, Floats]:
    """The one f, u0 and y0 that best keep the old network's steady outputs.

    Means would not do. Each subsystem is centered on its own level, and those at the network's edge
    rest at another because they have fewer neighbors.
    """
    from scipy.sparse.linalg import splu

    size = len(model.network)
    inputs = np.array(model.network.inputs, dtype=np.int64).reshape(size, -1)
    f, y0 = (offsets.reshape(size, -1).mean(axis=0) for offsets in (model.f, model.y0))
    u0, moved = model.u0[inputs].mean(axis=0), model.u0.copy()
    moved[inputs] = model.u0[inputs] - u0
    try:
        rest = splu(sp.csc_array(sp.eye_array(len(model.f)) - model.A)).solve
    except RuntimeError:  # it integrates, and has no steady outputs
        return f, u0, y0
    drive = model.f - np.tile(f, size) - model.B @ moved
    missed = model.C @ rest(drive) + model.y0 - np.tile(y0, size) - model.D @ moved
    order = int(model.orders[0])
    pushes = np.tile(np.eye(len(f), order), (size, 1))
    effects = np.hstack([model.C @ rest(pushes), np.tile(np.eye(len(y0)), (size, 1))])
    units = np.sqrt(model.C.power(2).sum(axis=1)).clip(1e-150)
    effects /= units[:, None]
    norms = np.linalg.norm(effects, axis=0).clip(1e-150)
    change = np.linalg.lstsq(effects / norms, missed / units, rcond=1e-4)[0] / norms
    f[:order] += change[:order]
    return f, u0, y0 + change[order:]


def _common(blocks: list[Any]) -> Floats | None:
    """The block that all are equal to, if there is one."""
    if not blocks:
        return None
    stack = np.array(blocks, dtype=float)
    return stack[0] if np.allclose(stack, stack[0], rtol=1e-6, atol=0) else None


def _by_direction(
    old: Network, views: dict[int, SubsystemView], name: str, layout: Layout
) -> list[Floats] | None:
    """E or K for each direction of `layout`, if the old network tells them."""
    if layout.size == 1:
        return [np.zeros((1, 1))] * len(layout.directions)
    blocks = {
        (i, j): getattr(view, name)[old.names[j]] for i, view in views.items() for j in old.neighbors[i]
    }
    if (single := _common(list(blocks.values()))) is not None:
        return [single] * len(layout.directions)
    if old.layout is None:
        return None
    towards = dict(zip(old.layout.directions, old.layout.neighbor_table().T, strict=True))
    found = []
    for direction in layout.directions:
        near = towards.get(direction, np.full(len(old), -1))
        if (block := _common([blocks[i, near[i]] for i in views if near[i] >= 0])) is None:
            return None
        found.append(block)
    return found


def _blocks(block: Any, rows: Ints, columns: Ints, shape: tuple[int, int]) -> Sparse:
    """`block` at each pair of a row of `rows` and a row of `columns`."""
    a, b = np.nonzero(block)
    return sp.csr_array((np.tile(block[a, b], len(rows)), (rows[:, a].ravel(), columns[:, b].ravel())), shape)


def _plant(old: Network, first: SubsystemView, layout: Layout) -> Plant:
    """Channel names keep their pattern where the old ones show one, as temp1, temp2, ... do."""

    def patterns(names: tuple[str, ...], lists: Any, count: int, letter: str) -> tuple[str, ...]:
        found = [_pattern([names[own[k]] for own in lists]) for k in range(count)]
        if None not in found:
            return tuple(filter(None, found))
        return tuple(letter + "{i}" + (f"_{k + 1}" if count > 1 else "") for k in range(count))

    return Plant.parse(
        {
            "layout": layout,
            "inputs": patterns(old.input_names, old.inputs, len(first.inputs) - len(old.shared), "u"),
            "outputs": patterns(old.output_names, old.outputs, len(first.outputs), "y"),
            "shared_inputs": [old.input_names[k] for k in old.shared],
        }
    )


def _pattern(names: list[str]) -> str | None:
    first = names[0]
    for pattern in (f"{first[:at]}{{i}}{first[at + 1 :]}" for at, digit in enumerate(first) if digit == "1"):
        if all(pattern.replace("{i}", str(i + 1)) == name for i, name in enumerate(names)):
            return pattern
    return None


def _not_identical(what: str) -> InputError:
    return InputError(
        "not-identical",
        f"Only a model of identical subsystems can be resized, and these differ in {what}. "
        "Identify it with the option 'identical'.",
    )


def _no_coupling() -> InputError:
    return InputError(
        "not-identical",
        "The model has no one E for each direction of this layout. Keep the dimensions and the reach that it "
        "was identified with, or identify it from coupled subsystems with 'identical': true.",
    )
