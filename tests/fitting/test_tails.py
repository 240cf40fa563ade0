"""The χ² tail that is summed directly, against SciPy's."""

import numpy as np
from scipy.special import chdtrc

from tablecombine.fitting.tails import tail


def test_whole_degrees_of_freedom_give_scipys_tail():
    chi2 = np.array([0, 1e-300, 1e-9, 0.3, 1, 7.5, 94, 199, 260, 900, 1455.3, 1e9, np.inf, np.nan])
    for df in (1, 2, 3, 4, 17, 94, 199, 200, 201, 2.5):
        np.testing.assert_allclose(tail(chi2, df), chdtrc(df, chi2), rtol=1e-11, atol=1e-300)


def test_no_degrees_of_freedom_give_no_test():
    assert np.isnan(tail([3.0, 3.0], [0, 2])).tolist() == [True, False]
