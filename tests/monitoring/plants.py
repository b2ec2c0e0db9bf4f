"""Small networks with known matrices, and records of them made by a plain loop."""

import dataclasses
from functools import cache

import numpy as np
import scipy.sparse as sp
from scipy.signal import lfilter

import netsid
from netsid.data.dataset import Dataset
from netsid.model import Model
from netsid.plant.description import Plant
from netsid.plant.network import Network


def layout_plant(shape, kind="chain", inputs=("u{i}",)):
    return Plant(layout={"kind": kind, "shape": shape}, inputs=inputs, outputs=["y{i}"])


def assemble(plant, block, drive, sense, sample_time=None):
    """A model of second-order subsystems; block(i, j) is how subsystem j drives subsystem i."""
    network = Network.of(plant)
    n, m, r = 2 * len(network), len(network.input_names), len(network.output_names)
    A, B, C = sp.lil_array((n, n)), sp.lil_array((n, m)), sp.lil_array((r, n))
    for i, neighbors in enumerate(network.neighbors):
        own = slice(2 * i, 2 * i + 2)
        for j in (i, *neighbors):
            A[own, 2 * j : 2 * j + 2] = block(i, j)
        for k in network.inputs[i]:
            B[own, k] = drive()
        for k in network.outputs[i]:
            C[k, own] = sense()
    matrices = map(sp.csr_array, (A, B, C, (r, m), (n, r)))
    delays = tuple((0,) * len(own) for own in network.inputs)
    offsets = np.zeros(n), np.zeros(m), np.zeros(r)
    return Model(network, np.full(len(network), 2), delays, *matrices, *offsets, sample_time)


def heat(plant, rng, coupling=0.1068, spread=0.12, sample_time=None):
    def vary(matrix):
        return np.array(matrix) * (1 + spread * rng.uniform(-1, 1, np.shape(matrix)))

    def block(i, j):
        return vary([[0.5728, 0.1068], [0.1068, 0.5728]] if i == j else coupling * np.eye(2))

    return assemble(plant, block, lambda: vary([0.2136, 0.1068]), lambda: [1, 0], sample_time)


def generic(plant, rng, radius=0.9):
    """Dense random blocks, so that a fault may show more in a neighbor than where it lies."""

    def block(i, j):
        return rng.normal(size=(2, 2)) * (0.45 if i == j else 0.2)

    model = assemble(plant, block, lambda: rng.normal(size=2), lambda: rng.normal(size=2))
    return dataclasses.replace(model, A=model.A * radius / abs(np.linalg.eigvals(model.A.toarray())).max())


def run(model, u, x0=None, e=None):
    """The outputs for inputs `u` and innovations `e`."""
    e = np.zeros((len(u), len(model.y0))) if e is None else e
    drive = (u - model.u0) @ model.B.T + model.f + e @ model.K.T
    x = np.zeros((len(u) + 1, len(model.f)))
    x[0] = 0 if x0 is None else x0
    for k in range(len(u)):
        x[k + 1] = model.A @ x[k] + drive[k]
    return x[:-1] @ model.C.T + (u - model.u0) @ model.D.T + model.y0 + e


def log(model, rng, samples=1000, noise=0.02, hold=1):
    """Inputs and noisy outputs of a plant that is already in motion."""
    lead = 100
    u = rng.normal(size=((samples + lead) // hold + 1, len(model.u0))).repeat(hold, axis=0)[: samples + lead]
    y = run(model, u, e=noise * rng.normal(size=(len(u), len(model.y0))))
    return u[lead:], y[lead:]


def changed(model, matrix, i, factor):
    """The model with subsystem i's own block of A, or its rows of B, multiplied by `factor`."""
    entries = sp.coo_array(getattr(model, matrix), copy=True)
    inside = (entries.row // 2 == i) & ((entries.col // 2 == i) | (matrix == "B"))
    entries.data[inside] *= factor
    return dataclasses.replace(model, **{matrix: entries.tocsr()})


def dataset(model, u, y=None, **times):
    network = model.network
    if y is None:
        return Dataset(network.input_names, u, **times)
    return Dataset(network.input_names + network.output_names, np.hstack([u, y]), **times)


def in_plant_units(model, rng):
    """The same plant with every channel and state on a scale of its own, and far from zero."""
    x, u, y = (10 ** rng.uniform(-5, 5, len(offsets)) for offsets in (model.f, model.u0, model.y0))

    def scaled(matrix, rows, columns):
        return sp.csr_array(sp.diags_array(rows) @ matrix @ sp.diags_array(1 / columns))

    sides = {"A": (x, x), "B": (x, u), "C": (y, x), "D": (y, u), "K": (x, y)}
    matrices = {name: scaled(getattr(model, name), *sides[name]) for name in sides}
    other = dataclasses.replace(model, **matrices, f=x * model.f, u0=50 * u, y0=300 * y)
    return other, lambda inputs, outputs: ((inputs + 50) * u, (outputs + 300) * y)


def with_gain(model, gain=(0.5, 0.3)):
    """Each subsystem's innovations drive its states."""
    K = sp.kron(sp.eye_array(len(model.network)), np.array(gain)[:, None], format="csr")
    return dataclasses.replace(model, K=sp.csr_array(K))


def drafty_log(rng, samples):
    """Four slow rooms in a row, with fine sensors, and drafts that no input records."""
    total = samples + 200
    u = rng.normal(size=(total // 20 + 1, 4)).repeat(20, axis=0)[:total]
    drafts = lfilter([0.002], [1, -0.97], rng.normal(size=(total, 4)), axis=0)
    A, x = 0.93 * np.eye(4) + 0.02 * (np.eye(4, k=1) + np.eye(4, k=-1)), np.zeros((total, 4))
    for k in range(1, total):
        x[k] = A @ x[k - 1] + 0.05 * u[k - 1] + 2 * drafts[k]
    return u[200:], 20 + x[200:] + 0.005 * rng.normal(size=(samples, 4))


@cache
def drafty_model():
    u, y = drafty_log(np.random.default_rng(0), 1500)
    return netsid.identify(Dataset.from_arrays(u=u, y=y, sample_time=10), layout_plant([4])).model
