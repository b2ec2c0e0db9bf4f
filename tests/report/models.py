"""Models with made-up evidence, for the shapes and oddities that a quick identification cannot give."""

import dataclasses

import numpy as np
import scipy.sparse as sp

from netsid.model import Model
from netsid.options import Neighborhood
from netsid.plant.description import Plant
from netsid.plant.network import Network
from netsid.statespace.assessment import (
    GRADES,
    Assessment,
    HeldOut,
    Intervals,
    Settings,
    Spread,
    Summary,
    Trace,
    Trial,
    Vaf,
)
from netsid.statespace.gains import listed_pairs

MARKUP = '<img src=x onerror="document.title=1"> $\\frac{$ [bold]温度 🔥'


def layout(kind, *shape, inputs=("u{i}",)):
    return {"layout": {"kind": kind, "shape": shape}, "inputs": inputs, "outputs": ["y{i}"]}


def graph(neighbors, label=""):
    names = [f"{label}unit {i}" for i in range(len(neighbors))]
    return {
        "subsystems": [
            {
                "name": name,
                "inputs": [f"{label}u{i}"],
                "outputs": [f"{label}y{i}"],
                "neighbors": [names[j] for j in js],
            }
            for i, (name, js) in enumerate(zip(names, neighbors, strict=True))
        ]
    }


def first_order(plant, pole=0.8, coupling=0.02):
    """x_i(k+1) = pole x_i + coupling (sum of the neighbors' x_j) + u_i, and y_i = x_i."""
    network = Network.of(Plant.parse(plant))
    size, inputs = len(network), len(network.input_names)

    def pattern(lists, columns):
        indices = np.array([j for own in lists for j in own], dtype=int)
        return sp.csr_array(
            (np.ones(len(indices)), indices, np.cumsum([0, *map(len, lists)])), (size, columns)
        )

    return Model(
        network,
        orders=np.ones(size, dtype=int),
        delays=tuple((0,) * len(own) for own in network.inputs),
        A=sp.csr_array(pole * sp.eye_array(size) + coupling * pattern(network.neighbors, size)),
        B=pattern(network.inputs, inputs),
        C=sp.eye_array(size, format="csr"),
        D=sp.csr_array((size, inputs)),
        K=sp.csr_array((size, size)),
        f=np.zeros(size),
        u0=np.zeros(inputs),
        y0=np.zeros(size),
        sample_time=10.0,
    )


def delayed(model, delays):
    """A `first_order` model with shift registers: `delays[i]` for the inputs of subsystem i."""
    at = np.concatenate([[0], np.cumsum([1 + sum(own) for own in delays])])
    n, own_states = at[-1], at[:-1]
    A, B, C = np.zeros((n, n)), np.zeros((n, len(model.u0))), np.zeros((len(delays), n))
    A[np.ix_(own_states, own_states)], C[:, own_states] = model.A.toarray(), np.eye(len(delays))
    for state, inputs, own in zip(own_states, model.network.inputs, delays, strict=True):
        free = state + 1
        for k, delay in zip(inputs, own, strict=True):
            path = [*range(free, free + delay), state]
            B[path[0], k], A[path[1:], path[:-1]] = 1, 1
            free += delay
    A, B, C, K = map(sp.csr_array, (A, B, C, 0 * C.T))
    return dataclasses.replace(model, delays=tuple(delays), A=A, B=B, C=C, K=K, f=np.zeros(n))


def amended(model, **evidence):
    return dataclasses.replace(model, assessment=dataclasses.replace(model.assessment, **evidence))


def with_intervals(model, margins, grades, *, bands=False):
    """By listed pair. A band grows to its margin within 20 samples."""
    times = np.array([0, 20] if bands else [], dtype=int)
    codes = np.array([GRADES.index(grade) for grade in grades])
    intervals = Intervals(listed_pairs(model), np.array(margins), codes, times, np.outer(margins, times / 20))
    return amended(assessed(model), intervals=intervals)


def with_held_out(model, errors):
    """With traces of all outputs."""
    traces = np.tile(np.sin(np.arange(200) / 9), (len(errors), 3, 1))
    return amended(model, held_out=HeldOut(np.array(errors), np.arange(600, 800), traces))


def assessed(model, vaf=99.0, *, stable=True, findings=()):
    """The model with `vaf`, one number or one for each subsystem. Where that is NaN, so is every figure."""
    network, rng = model.network, np.random.default_rng(0)
    vaf = np.broadcast_to(np.asarray(vaf, dtype=float), len(network)).copy()
    known = (vaf * 0 + 1)[:, None]
    spread, traces = None, []
    if np.isfinite(vaf).any():
        worst = int(np.nanargmin(vaf))
        spread = Spread(
            mean=np.nanmean(vaf), median=np.nanmedian(vaf), min=vaf[worst], worst=network.names[worst]
        )
        wave = np.sin(np.arange(200) / 9)
        traces = [
            Trace(
                role=role,
                subsystem=network.names[i],
                channel=network.output_names[i],
                rows=list(range(600, 800)),
                measured=[None, *(wave + rng.normal(0, 0.1, 200))[1:]],
                simulated=wave.tolist() if stable else [None] * 200,
                predicted=wave.tolist(),
            )
            for role, i in (("worst", worst), ("typical", int(np.nanargmax(vaf))))
        ]
    settings = Settings(
        method="auto", order=1, identical=False, past=10, future=5, regularization=0.01,
        neighborhood=Neighborhood(p=1, t=1), form="pbsid", criterion="simulation", prefilter="none",
        feedthrough=False, delay=0, validation=0.25,
        trials=[Trial(change={"order": 2}, vaf_simulation=None, vaf_prediction=98.0, kept=False)],
    )  # fmt: skip
    summary = Summary(
        subsystems=len(network),
        vaf=Vaf(
            simulation=spread if stable else None,
            prediction=spread,
            scored_by="simulation" if stable else "prediction",
            held_out_samples=200,
        ),
        orders={1: len(network)},
        spectral_radius=0.84 if stable else 1.05,
        settings=settings,
        findings=list(findings),
    )
    assessment = Assessment(
        summary=summary,
        findings=tuple(findings),
        traces=tuple(traces),
        widenings={},
        vaf_simulation=vaf if stable else vaf * np.nan,
        vaf_prediction=vaf,
        singular_values=known * [1, 0.02, 0.01, 0.0, np.nan],
        residual_correlation=known * rng.normal(0, 0.07, (len(network), 10)),
        baseline=np.zeros((len(network), 0)),
        tiles=np.zeros(len(network), dtype=int),
    )
    return dataclasses.replace(model, assessment=assessment)
