"""The algebra in strips gives what NumPy's does, whatever the layout and the threads."""

import numpy as np
import pytest

from ase_aff import resources
from ase_aff.models import algebra


@pytest.fixture(params=[1, 3], ids=["one thread", "three threads"], autouse=True)
def small_strips(request, monkeypatch):
    monkeypatch.setattr(resources, "_chosen_threads", request.param)
    monkeypatch.setattr(algebra, "_PANEL", 8)
    monkeypatch.setattr(algebra, "_ROWS_PER_THREAD", 2)


def covariance(size):
    rows = np.random.default_rng(size).normal(size=(size, size + 3))
    return rows @ rows.T


@pytest.mark.parametrize("size", [1, 8, 9, 37])
def test_cholesky_reads_only_the_lower_triangle(size):
    factor = algebra.cholesky(np.where(np.tri(size), covariance(size), np.nan))
    assert pytest.approx(np.linalg.cholesky(covariance(size))) == np.triu(factor).T


def test_cholesky_refuses_a_matrix_that_fails_in_a_late_panel():
    matrix = covariance(20)
    matrix[-1, -1] = -1
    with pytest.raises(np.linalg.LinAlgError):
        algebra.cholesky(matrix)


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("shape", [(23, 7), (7, 23), (1, 5), (5, 1), (1, 1), (5, 0)])
@pytest.mark.parametrize("margin", [0, 2], ids=["whole", "a slice"])
def test_gram_and_whitening(shape, order, margin):
    whole = np.array(np.random.default_rng(0).normal(size=np.add(shape, margin)), order=order)
    rows, expected = whole[margin:, margin:], whole.copy()
    lower = covariance(shape[0])
    algebra.add_gram(lower, rows, -1.0)
    assert np.tril(lower) == pytest.approx(np.tril(covariance(shape[0]) - rows @ rows.T))
    if rows.size:
        root = np.linalg.cholesky(covariance(shape[1]))
        expected[margin:, margin:] = np.linalg.solve(root, rows.T).T
        algebra.whiten(rows, root)
    assert whole == pytest.approx(expected)
