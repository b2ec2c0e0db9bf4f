"""Centralized subspace methods to compare netsid with.

Each takes `u` and `y` (samples by channels, centered) and the order of the whole network, and returns
dense A, B, C, D. `python -m benchmarks.peers` tries settings on a heat chain; the defaults are the best
found for 100 subsystems, for PBSID for 500, and for jax-sysid for 20.
 Three need the packages of the extra `benchmarks`.
"""

import argparse
import io
import os
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import redirect_stderr, redirect_stdout, suppress
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import scipy.linalg as la
from threadpoolctl import threadpool_limits

from netsid.arrays import Floats
from netsid.simulation import simulate

Matrices = tuple[Floats, Floats, Floats, Floats]


def pbsid(u: Floats, y: Floats, order: int, past: int = 6, future: int = 6, ridge: float = 1e-4) -> Matrices:
    """PBSID-opt. After the lagged products nothing touches the samples, and no Hankel matrix is built."""
    m, r = u.shape[1], y.shape[1]
    z = np.hstack([u, y])
    scale, width = z.std(axis=0), m + r
    z /= scale
    gram = _lagged_gram(z, past)  # of z(k), z(k-1), ..., z(k-past)
    now, before, after = slice(width), slice(width, None), slice(-width)

    regularized = gram[before, before].copy()
    regularized.flat[:: len(regularized) + 1] += ridge
    factor = la.cho_factor(regularized.T, overwrite_a=True, check_finite=False)
    markov = la.cho_solve(factor, gram[before, m:width], check_finite=False).T
    M = np.zeros((future * r, past * width))
    for a in range(future):
        M[a * r : (a + 1) * r, : (past - a) * width] = markov[:, a * width :]
    MG = M @ gram[before]
    _, U = la.eigh(MG[:, before] @ M.T, driver="evd", check_finite=False)
    U = U[:, -order:]

    # x(k) = T z_before and x(k+1) = T z_after, so their covariances follow from the Gram matrix.
    T, TG = U.T @ M, U.T @ MG
    xx, xz = TG[:, before] @ T.T, TG[:, now]
    regressors = np.block([[xx, xz[:, :m]], [xz[:, :m].T, gram[:m, :m]]])
    AB = la.solve(regressors, np.vstack([TG[:, after], gram[:m, after]]) @ T.T, assume_a="pos").T
    C = la.solve(xx, xz[:, m:], assume_a="pos").T
    return AB[:, :order], AB[:, order:] / scale[:m], C * scale[m:, None], np.zeros((r, m))


def _lagged_gram(z: Floats, lags: int) -> Floats:
    """Block Toeplitz from one product for each lag, less the windows that reach past either end."""
    samples, width = z.shape
    gram = np.empty((lags + 1, width, lags + 1, width))
    for lag in range(lags + 1):
        product = z[lag:].T @ z[: samples - lag]
        for a in range(lags + 1 - lag):
            gram[a, :, a + lag], gram[a + lag, :, a] = product, product.T
    padded = np.vstack([np.zeros((lags, width)), z[:lags], z[-lags:], np.zeros((lags, width))])
    ends = np.array([padded[k : k + lags + 1][::-1].ravel() for k in np.r_[:lags, 2 * lags : 3 * lags]])
    flat = gram.reshape((lags + 1) * width, -1)
    flat -= ends.T @ ends
    flat /= samples - lags
    return flat


def nfoursid(u: Floats, y: Floats, order: int, block_rows: int = 8) -> Matrices:
    """N4SID from the package nfoursid."""
    import pandas as pd
    from nfoursid.nfoursid import NFourSID

    table, m = pd.DataFrame(np.hstack([u, y])), u.shape[1]
    method = NFourSID(table, list(table.columns[m:]), list(table.columns[:m]), block_rows)
    method.subspace_identification()
    model, _ = method.system_identification(order)
    return model.a, model.b, model.c, model.d


def sippy(
    u: Floats, y: Floats, order: int, horizon: int = 8, method: str = "N4SID", capped: bool = False
) -> Matrices:
    """N4SID, MOESP or CVA from the package sippy-unipi.

    As released it cuts the order down to the horizon, which leaves no useful model of a network.
    Unless `capped`, that one check is switched off, so that its method is what gets measured.
    """
    from sippy_unipi import OLSims_methods, system_identification

    check = OLSims_methods.check_inputs if capped else lambda *_: (0.0, order)
    with mock.patch.object(OLSims_methods, "check_inputs", check):
        model = system_identification(y.T, u.T, method, SS_f=horizon, SS_fixed_order=order)
    return model.A, model.B, model.C, model.D


def jax_sysid(
    u: Floats, y: Floats, order: int, epochs: int = 100, ridge: float = 1e-6, start: bool = True
) -> Matrices:
    """The free-run error minimized by the package jax-sysid, with L-BFGS.

    If `start`, it begins at the PBSID model, as it allows. Otherwise Adam first trains its own random one.
    """
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1")
    from jax_sysid.models import LinearModel

    (m, r), (across, down) = (u.shape[1], y.shape[1]), (u.std(axis=0), y.std(axis=0)[:, None])
    u, y, first = u / across, y / down.T, None
    if start:
        window = int(np.clip(len(y) // (8 * (m + r)), 3, 6))
        A, B, C, _ = pbsid(u, y, order, window, window)
        A = A * min(0.999 / np.abs(np.linalg.eigvals(A)).max(), 1.0)
        sizes = (
            states(A, u @ B.T).std(axis=0).clip(1e-9)
        )  # its optimizer is much quicker on states of one size
        first = [A * sizes / sizes[:, None], B / sizes[:, None], C * sizes]
    model = LinearModel(order, r, m, ss=first)
    model.loss(rho_x0=ridge, rho_th=ridge)
    model.optimization(adam_epochs=0 if start else epochs, lbfgs_epochs=epochs, iprint=-1)
    with redirect_stdout(None), redirect_stderr(io.StringIO()):
        model.fit(y, u)
    A, B, C, D = map(np.asarray, model.ssdata())
    return A, B / across, C * down, D * down / across


def arx(u: Floats, y: Floats, lags: int) -> Matrices:
    """Least squares on the last `lags` samples of all channels, which are then the state."""
    m, r = u.shape[1], y.shape[1]
    z = np.hstack([y, u])
    past = np.hstack([z[lags - lag : -lag] for lag in range(1, lags + 1)])
    C = la.solve(past.T @ past + 1e-9 * len(past) * np.eye(past.shape[1]), past.T @ y[lags:]).T
    A = np.eye(past.shape[1], k=-(r + m))
    A[:r] = C
    return A, np.eye(len(A), m, -r), C, np.zeros((r, m))


def centralized(u: Floats, y: Floats) -> Iterator[Matrices]:
    """What an engineer would try on a measured plant: ARX and subspace models of a few sizes.

    Each comes without and with the inputs of the same sample.
    """
    r, window = y.shape[1], int(np.clip(len(y) // (8 * (u.shape[1] + y.shape[1])), 3, 10))
    fits = [partial(arx, lags=lags) for lags in (1, 2, 4, 8)]
    fits += [partial(pbsid, order=order, past=window, future=window) for order in (r, 2 * r)]
    for fit in fits:
        with suppress(la.LinAlgError), warnings.catch_warnings(action="ignore"):
            yield fit(u, y)
            A, B, C, _ = fit(np.roll(u, -1, axis=0), y)  # each input one sample early
            yield A, A @ B, C, C @ B


def states(A: Floats, drive: Floats, start: Floats | float = 0.0) -> Floats:
    """Of x(k+1) = A x(k) + drive(k), samples by states."""
    x = np.empty_like(drive)
    x[0] = start
    for k in range(len(drive) - 1):
        x[k + 1] = A @ x[k] + drive[k]
    return x


def respond(matrices: Matrices, u: Floats) -> Floats:
    """The outputs of a dense model that starts at rest."""
    A, B, C, D = matrices
    return np.asarray(states(A, u @ B.T) @ C.T + u @ D.T)


_TRIALS: dict[Callable[..., Matrices], list[dict[str, Any]]] = {
    pbsid: [{"past": past, "future": future} for past, future in ((4, 3), (4, 4), (6, 6), (8, 8), (10, 10))],
    nfoursid: [{"block_rows": rows} for rows in (3, 5, 8, 12)],
    sippy: [
        *({"horizon": horizon} for horizon in (3, 5, 8, 12)),
        *({"horizon": 5, "method": method} for method in ("MOESP", "CVA")),
    ],
    jax_sysid: [{"epochs": 100}, {"epochs": 300}, {"start": False}],
}


def main() -> None:
    peers = {peer.__name__: peer for peer in _TRIALS}
    parser = argparse.ArgumentParser(description="Try the peers' settings on a heat chain.")
    parser.add_argument("--peers", nargs="+", choices=peers, default=list(peers))
    parser.add_argument("--subsystems", type=int, default=100)
    parser.add_argument("--samples", type=int, default=10_000)
    arguments = parser.parse_args()
    size = arguments.subsystems
    layout = {"kind": "chain", "shape": [size]}
    dataset, _, truth = simulate(
        {"system": {"kind": "heat", "spread": 0.15}, "layout": layout, "samples": arguments.samples}
    )
    u, y = dataset.values[:, :size], dataset.values[:, size:]
    new = np.random.default_rng(1).standard_normal((2000, size))
    wanted = truth.simulate(new)
    for name in arguments.peers:
        for settings in _TRIALS[peers[name]]:
            with threadpool_limits(1):
                began = time.process_time()
                matrices = peers[name](u, y, 2 * size, **settings)
                seconds = time.process_time() - began
            error = ((respond(matrices, new) - wanted) ** 2).mean(axis=0) / wanted.var(axis=0)
            print(
                f"{name:9} {settings!s:40} {seconds:7.2f} s   fit {100 * (1 - error.mean()):.4f} %",
                flush=True,
            )


if __name__ == "__main__":
    main()
