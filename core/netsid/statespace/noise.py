"""The covariance of the innovations, from the held-out errors that are stored with a model."""

import numpy as np
import scipy.sparse as sp

from netsid.arrays import Sparse
from netsid.statespace.assessment import Assessment

_POWER = 1  # the column of `baseline` with their mean square
_SAMPLES_PER_OUTPUT = 5  # with fewer, correlations are mostly chance


def covariance(assessment: Assessment) -> Sparse | None:
    """Outputs by outputs. It is diagonal unless the traces of all outputs are stored."""
    if assessment.baseline.shape[1] <= _POWER:
        return None
    power, held_out = assessment.baseline[:, _POWER], assessment.held_out
    if held_out is None or len(held_out.rows) < _SAMPLES_PER_OUTPUT * len(power):
        return sp.diags_array(power, format="csr")
    # Zeros in the gaps keep the matrix positive semidefinite, as products over pairs of samples would not.
    errors = np.nan_to_num(held_out.traces[:, 0] - held_out.traces[:, 2])
    norms = np.linalg.norm(errors, axis=1)
    errors *= np.divide(np.sqrt(np.nan_to_num(power)), norms, out=np.zeros_like(norms), where=norms > 0)[
        :, None
    ]
    full = errors @ errors.T
    np.fill_diagonal(full, power)
    return sp.csr_array(full)
