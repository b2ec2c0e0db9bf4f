import numpy as np

from benchmarks import peers
from netsid.simulation import simulate


def test_the_centralized_baseline_recovers_a_noise_free_plant():
    dataset, _, truth = simulate({"layout": {"kind": "chain", "shape": [4]}, "snr_db": None})
    u, y = dataset.values[:, :4], dataset.values[:, 4:]
    matrices = peers.pbsid(u, y, 8, past=10, future=10, ridge=1e-10)
    poles = np.sort(np.linalg.eigvals(matrices[0]))
    np.testing.assert_allclose(poles, np.linalg.eigvalsh(truth.A.toarray()), atol=1e-5)
    np.testing.assert_allclose(peers.respond(matrices, u), y, atol=1e-6)
