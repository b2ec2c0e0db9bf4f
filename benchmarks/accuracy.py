"""The accuracy tables of docs/method.md: `auto` with no options, on simulated and on measured plants."""

import argparse
import itertools
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import netsid
from benchmarks import peers, published
from benchmarks.situations import SITUATIONS

SEEDS = (0, 1, 2)
SHARES = (0.6, 0.8)  # of a measured record, from which the rest is simulated


def simulated(name):
    fits, warnings, kinds = [], Counter(), Counter()
    for seed in SEEDS:
        experiment = SITUATIONS[name](np.random.default_rng(seed))
        result = experiment.identify()
        fits.append(experiment.fit(result.model).min())
        warnings.update({f.code for f in result.findings if f.severity == "warning"})
        kinds[f"{result.settings.family}, {result.settings.coupling}"] += 1
    said = ", ".join(f"`{code}`" for code, count in warnings.items() if count > 1) or "none"
    return f"| {name} | {min(fits):.2f} | {kinds.most_common(1)[0][0]} | {said} |"


def free_run_error(A, drive, C, missed, known):
    """The RMS after row `known` of `missed` less the response to `drive`; x(0) is fitted before it."""
    missed = missed - peers.states(A, drive) @ C.T
    seen, gram, pull = C, 0.0, 0.0
    for row in missed[:known]:
        gram, pull, seen = gram + seen.T @ seen, pull + row @ seen, seen @ A
        if not 1e-9 * np.abs(C).max() < np.abs(seen).max() < 1e30:
            break
    if not (np.isfinite(missed).all() and np.abs(seen).max() < 1e30):
        return np.inf
    sizes = np.sqrt(gram.diagonal()).clip(1e-150)
    start = np.linalg.lstsq(gram / np.outer(sizes, sizes), pull / sizes, rcond=1e-12)[0] / sizes
    return float(np.sqrt(np.mean((missed - peers.states(A, 0 * drive, start) @ C.T)[known:] ** 2)))


def against_centralized(plant, share):
    """netsid's free-run error over the best centralized model's, and its predictor's over persistence."""
    u, y, known, scale = plant.u, plant.y, int(share * len(plant.y)), plant.y.std(axis=0)
    began = time.process_time()
    model = netsid.identify(netsid.Dataset.from_arrays(u=u[:known], y=y[:known]), plant.description).model
    seconds = time.process_time() - began
    moved = u[:, [int(name[1:]) - 1 for name in model.network.input_names]] - model.u0
    A, K, C = model.A.toarray(), model.K.toarray() * scale, model.C.toarray() / scale[:, None]
    drive, missed = moved @ model.B.T + model.f, (y - moved @ model.D.T - model.y0) / scale
    innovations = missed - peers.states(A - K @ C, drive + missed @ K.T) @ C.T
    one_step = np.sqrt(np.mean(innovations[known:] ** 2) / np.mean(np.diff(y / scale, axis=0)[known:] ** 2))

    return free_run_error(A, drive, C, missed, known) / least_error(plant, known), one_step, seconds


def least_error(plant, known, fit=peers.centralized):
    """Of the mean, and of the models that `fit` gives from the first `known` rows."""
    inputs, outputs = ((part - part[:known].mean(axis=0)) / part.std(axis=0) for part in (plant.u, plant.y))
    errors = [np.sqrt(np.mean(outputs[known:] ** 2))]
    for a, b, c, d in fit(inputs[:known], outputs[:known]):
        errors.append(free_run_error(a, inputs @ b.T, c, outputs - inputs @ d.T, known))
    return np.nanmin(errors)


def against_jax_sysid(plant):
    """Its best of four settings, picked with sight of the rest as the centralized models are."""

    def fit(u, y):
        r = y.shape[1]
        orders = (r, 2 * r) if r < 10 else (r // 3, r)
        for order, start in itertools.product(orders, (True, False)):
            yield peers.jax_sysid(u, y, order, epochs=1000, ridge=1e-4, start=start)

    known = int(SHARES[-1] * len(plant.y))
    with np.errstate(all="ignore"):
        ours, _, seconds = against_centralized(plant, SHARES[-1])
        began = time.process_time()
        theirs, each = least_error(plant, known, fit), (time.process_time() - began) / 4
        theirs /= least_error(plant, known)
    return f"| {plant.name} | {ours:.2f} | {seconds:.0f} | {theirs:.2f} | {each:.0f} |"


def of_a_measured_plant(plant):
    with np.errstate(all="ignore"):
        return np.array([against_centralized(plant, share) for share in SHARES])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=published.FOLDER, help="the published records")
    parser.add_argument("--only", choices=("simulated", "measured"))
    parser.add_argument(
        "--jax-sysid", nargs="+", metavar="WORD", help="instead, the plants so named against it"
    )
    arguments = parser.parse_args()
    if words := arguments.jax_sysid:
        print("| Plant | netsid | Seconds | jax-sysid | Seconds |\n| --- | --- | --- | --- | --- |")
        for plant in published.plants(arguments.data):
            if any(word in plant.name for word in words):
                with threadpool_limits(1):
                    print(against_jax_sysid(plant), flush=True)
        return
    with threadpool_limits(1), ProcessPoolExecutor(2) as pool:
        if arguments.only != "measured":
            print("| Situation | Worst fit, % | Model | Warnings |\n| --- | --- | --- | --- |")
            print(*pool.map(simulated, SITUATIONS), sep="\n")
        if arguments.only == "simulated":
            return
        if not arguments.data.is_dir():
            print(f"The measured plants are skipped: there is no folder {arguments.data}.")
            return
        plants = list(published.plants(arguments.data))
        figures = np.array(list(pool.map(of_a_measured_plant, plants)))
    print("\n| Plant and source | Free run | One step | Seconds |\n| --- | --- | --- | --- |")
    for plant, own in zip(plants, figures, strict=True):
        free, step = (", ".join(f"{value:.2f}" for value in own[:, k]) for k in (0, 1))
        print(f"| {plant.name} ({plant.credit}) | {free} | {step} | {own[:, 2].max():.0f} |")
    free, step, _ = np.exp(np.log(figures).mean(axis=(0, 1)))
    print(f"| Geometric mean | {free:.2f} | {step:.2f} | |")


if __name__ == "__main__":
    main()
