import numpy as np


def assert_same(found, expected, tolerance=1e-12):
    assert found.get_chemical_symbols() == expected.get_chemical_symbols()
    assert found.pbc.tolist() == expected.pbc.tolist()
    np.testing.assert_allclose(found.positions, expected.positions, rtol=0, atol=tolerance)
    if expected.pbc.any():
        np.testing.assert_allclose(found.cell, expected.cell, rtol=0, atol=tolerance)
