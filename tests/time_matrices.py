"""All-at-once matrices as people build them. Every rank builds the whole of one, in SciPy."""

import numpy as np
import scipy.sparse as sp


def stiffness(n):
    return sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n), format="csr") * (n + 1)


def mass(n):
    return sp.diags([1.0, 4.0, 1.0], [-1, 0, 1], (n, n), format="csr") / (6 * (n + 1))


def laplacian(n):
    return stiffness(n) * (n + 1)


def banded(*bands):
    """bands[k][n] stands in block row n, k levels left of the diagonal."""
    levels = len(bands[0])
    blocks = np.full((levels, levels), None)
    for lag, band in enumerate(bands):
        for n in range(lag, levels):
            blocks[n, n - lag] = sp.csr_matrix(band[n])
    return sp.bmat(blocks, format="csr")


def uniform(levels, *bands):
    return sum(sp.kron(sp.eye(levels, k=-lag), band, format="csr") for lag, band in enumerate(bands))


def heat(levels=12, n=10, tau=0.01):
    return uniform(levels, sp.eye(n) + tau * laplacian(n), -sp.eye(n))


def varying(levels=13, n=9, strength=0.3, seed=0):
    """Every level differs and none is symmetric, so no two factors commute. B_n is diagonal."""
    rng = np.random.default_rng(seed)
    a, b = [], []
    for _ in range(levels):
        below, above = rng.uniform(0.2, 1, (2, n)) * strength
        step = np.diag(1 + below + above) - np.diag(below[1:], -1) - np.diag(above[:-1], 1)
        scales = rng.uniform(0.5, 2, n)
        a.append(scales[:, None] * step)
        b.append(-np.diag(scales))
    return banded(a, b)


def finite_elements(levels=12, n=10, tau=0.01, theta=1.0):
    return uniform(levels, mass(n) + theta * tau * stiffness(n), (1 - theta) * tau * stiffness(n) - mass(n))


def graded(theta=1.0):
    steps = np.geomspace(1e-5, 0.1, 12)
    return banded(
        [mass(10) / tau + theta * stiffness(10) for tau in steps],
        [(1 - theta) * stiffness(10) - mass(10) / tau for tau in steps],
    )


def dirichlet_rows():
    inner = sp.diags([0.0] + [1.0] * 8 + [0.0])
    return uniform(12, inner @ (100 * mass(10) + stiffness(10)) + sp.eye(10) - inner, -100 * inner @ mass(10))


def saddle_point():
    """A constraint with a multiplier: zeros on the diagonal of A_n, and a singular B_n."""
    divergence = sp.kron(sp.eye(4), [[1.0, -2.0, 0.5]])
    a = sp.bmat([[100 * mass(12) + stiffness(12), divergence.T], [divergence, None]])
    return uniform(12, a, sp.block_diag([-100 * mass(12), sp.csr_matrix((4, 4))]))


def two_species():
    reaction = sp.kron(sp.eye(6), [[1.0, -3.0], [2.0, 0.5]])
    return uniform(12, sp.eye(12) + 0.02 * (sp.kron(laplacian(6), np.diag([1, 0.1])) + reaction), -sp.eye(12))


def initial_condition():
    return banded([sp.eye(10)] + [100 * mass(10) + stiffness(10)] * 11, [-100 * mass(10)] * 12)


def upwind(levels=12, n=10):
    return uniform(levels, 1.5 * sp.eye(n) - 0.5 * sp.eye(n, k=-1), -sp.eye(n))


def explicit(levels=12, n=10):
    return uniform(levels, sp.eye(n), 0.25 / (n + 1) * stiffness(n) - sp.eye(n))


def staggered():
    """Symplectic Euler: the second field of a level depends on the first, as a later level would."""
    one, difference = sp.eye(5), 0.5 * (sp.eye(5) - sp.eye(5, k=1))
    return uniform(
        12, sp.bmat([[one, None], [difference.T, one]]), -sp.bmat([[one, difference], [None, one]])
    )


def scalar():
    return uniform(12, sp.eye(1) * 1.1, -sp.eye(1))


def decoupled(levels=12, n=10):
    return uniform(levels, sp.diags(np.geomspace(1.01, 100, n)), -sp.eye(n))


def alternating_signs():
    return sp.diags(np.repeat([1.0, -1.0] * 6, 10)) @ heat()


def periodic():
    return heat() - sp.kron(sp.eye(12, k=11), sp.eye(10), format="csr")


def bdf2():
    return uniform(12, 1.5 * sp.eye(10) + 0.01 * laplacian(10), -2 * sp.eye(10), 0.5 * sp.eye(10))


def wave(levels=12):
    return uniform(levels, sp.eye(10), 0.004 * laplacian(10) - 2 * sp.eye(10), sp.eye(10))


def scikit_fem():
    """Quadratic triangles, with the Dirichlet rows as that library enforces them."""
    import skfem
    from skfem.models import poisson

    basis = skfem.Basis(skfem.MeshTri().refined(1), skfem.ElementTriP2())
    m, k, boundary = poisson.mass.assemble(basis), poisson.laplace.assemble(basis), basis.get_dofs()
    return uniform(12, skfem.enforce(m + 0.01 * k, D=boundary), -skfem.enforce(m, D=boundary, diag=0.0))


# Each has 12 levels.
BIDIAGONAL = {
    "heat": heat,
    "varying": lambda: varying(12),
    "mass matrix": finite_elements,
    "Crank-Nicolson": lambda: finite_elements(theta=0.5),
    "graded, over tau": graded,
    "graded Crank-Nicolson": lambda: graded(0.5),
    "Dirichlet rows": dirichlet_rows,
    "saddle point": saddle_point,
    "two species": two_species,
    "initial condition": initial_condition,
    "upwind": upwind,
    "explicit": explicit,
    "staggered": staggered,
    "scalar": scalar,
    "decoupled": decoupled,
    "alternating signs": alternating_signs,
    "scikit-fem": scikit_fem,
}
BEYOND_BIDIAGONAL = {"periodic": periodic, "BDF2": bdf2}
