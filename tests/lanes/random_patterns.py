"""Seeded trials of the kernel against SciPy. As a script, it runs them on a build with AddressSanitizer."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from paradin_petsc.lanes.build import Kernel
from paradin_petsc.lanes.lu import Analysis

SANITIZED = ("-O1", "-fsanitize=address", "-Wall", "-Wextra", "-Werror")


def random_pattern(rng):
    """Unsymmetric, with a diagonal: scattered, a grid, a band, in unconnected pieces, or partly dense."""
    size, kind = int(rng.choice([1, 2, 3, 7, 8, 9, 30, 65, 170])), rng.integers(5)
    pattern = sp.random(size, size, min(1, rng.choice([0.5, 2, 6]) / size), random_state=rng.integers(2**31))
    if kind == 1:
        side, fields = int(size**0.5) + 1, rng.integers(1, 4)
        pattern = sp.kron(sp.kronsum(sp.eye(side, k=1), sp.eye(side, k=-1)), np.ones((fields, fields)))
    elif kind == 2:
        pattern = sum(sp.eye(size, k=offset) for offset in rng.integers(1 - size, size, 3))
    elif kind == 3:
        pattern = sp.block_diag([pattern, pattern.T, sp.eye(2)])
    elif kind == 4:
        pattern = pattern + np.outer(*[np.arange(size) < size // 2] * 2)
    pattern = sp.csr_matrix(abs(pattern) + sp.eye(pattern.shape[0]))
    pattern.sort_indices()
    return pattern


def random_numbers(rng, shape, dtype):
    real = rng.standard_normal(shape)
    return real + 1j * rng.standard_normal(shape) if dtype is complex else real


def dominant(rng, pattern, dtype):
    matrix = pattern.astype(dtype)
    matrix.data = random_numbers(rng, pattern.nnz, dtype)
    signs = random_numbers(rng, pattern.shape[0], dtype)
    matrix.setdiag((1 + np.ravel(abs(matrix).sum(axis=1))) * signs / abs(signs))
    return matrix


def trial(kernel, seed):
    rng = np.random.default_rng(seed)
    pattern, dtype, transpose = random_pattern(rng), (float, complex)[seed % 2], bool(seed & 2)
    size = pattern.shape[0]
    analysis = Analysis(kernel, pattern.indptr.astype(np.int64), pattern.indices, rng.permutation(size))
    apart, together, lanes = (), None, analysis.lanes(np.dtype(dtype))
    for count in rng.integers(1, 20, 2):  # the second round writes over the factors of the first
        matrices = [dominant(rng, pattern, dtype) for _ in range(count)]
        values, rhs = [matrix.data for matrix in matrices], random_numbers(rng, (count, size), dtype)
        references = [splu(sp.csc_matrix(matrix.T if transpose else matrix)) for matrix in matrices]
        expected = np.array([reference.solve(b) for reference, b in zip(references, rhs, strict=True)])
        apart, together = (
            analysis.factor_apart(values, apart),
            analysis.factor_together(values[:lanes], together),
        )
        for found, right in (
            ([factors.solve(b, transpose) for factors, b in zip(apart, rhs, strict=True)], expected),
            (together.solve(rhs[:lanes], transpose), expected[:lanes]),
            (apart[-1].solve(rhs, transpose), references[-1].solve(rhs.T).T),
        ):
            np.testing.assert_allclose(found, right, rtol=0, atol=1e-13 * abs(right).max())


if __name__ == "__main__":
    sanitized = Kernel(flags=SANITIZED)
    for seed in range(60):
        trial(sanitized, seed)
    print("all trials passed")
