"""One multivariate Normal or Student-t vector, with each observation seen given all the others."""

from dataclasses import dataclass
from functools import reduce

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.multivariate import KroneckerNormalRV, MvStudentTRV
from pytensor.graph.basic import Variable
from pytensor.tensor.random.basic import MvNormalRV

from pymc_surprisal.graph.rewrite import op_of

# The covariance, its factor, the inverse of that, and the temporaries that build a kernel matrix.
MATRICES_HELD = 6


@dataclass(frozen=True)
class EllipticalVector:
    """A Student-t vector, or a Normal one if ``nu`` is None."""

    mean: Variable
    scale: Variable
    nu: Variable | None = None

    def restricted(self, kept: np.ndarray) -> "EllipticalVector":
        """Return the marginal distribution of the ``kept`` observations."""
        [index] = kept.nonzero()
        mean = pt.broadcast_to(self.mean, kept.shape)
        return EllipticalVector(mean[index], self.scale[index][:, index], self.nu)

    def joint(self) -> Variable:
        """Return the distribution of the whole vector."""
        if self.nu is None:
            return pm.MvNormal.dist(self.mean, self.scale)
        return pm.MvStudentT.dist(self.nu, mu=self.mean, scale=self.scale)

    def conditionals(self, data: Variable) -> Variable:
        """Return each observation's distribution given the others, from one factorisation.

        With precision matrix P and residuals r, observation i is centred on y_i - (P r)_i / P_ii.
        """
        n_observations = data.shape[0]
        factor = pt.linalg.cholesky(self.scale)
        whitening = pt.linalg.solve_triangular(factor, pt.eye(n_observations), lower=True, b_ndim=2)
        white = whitening @ (data - self.mean)
        precision, pull = pt.square(whitening).sum(axis=0), white @ whitening
        centre = data - pull / precision
        if self.nu is None:
            return pm.Normal.dist(centre, 1 / pt.sqrt(precision))
        distance_of_others = pt.square(white).sum() - pull**2 / precision
        nu = self.nu + n_observations - 1
        sigma = pt.sqrt((self.nu + distance_of_others) / (nu * precision))
        return pm.StudentT.dist(nu=nu, mu=centre, sigma=sigma)

    def predictions(self, kept: np.ndarray, data: Variable) -> Variable:
        """Return each observation's distribution given the ``kept`` ones, which equal ``data``."""
        [index] = kept.nonzero()
        mean, known = pt.broadcast_to(self.mean, kept.shape), self.restricted(kept)
        factor = pt.linalg.cholesky(known.scale)
        gain = pt.linalg.solve_triangular(factor, self.scale[index], lower=True, b_ndim=2)
        white = pt.linalg.solve_triangular(factor, data - known.mean, lower=True, b_ndim=1)
        centre = mean + white @ gain
        # A kept observation has no variance left, and is not scored this way.
        variance = pt.switch(kept, 1, pt.diagonal(self.scale) - pt.square(gain).sum(axis=0))
        if self.nu is None:
            return pm.Normal.dist(centre, pt.sqrt(variance))
        nu = self.nu + index.shape[0]
        inflation = (self.nu + pt.square(white).sum()) / nu
        return pm.StudentT.dist(nu=nu, mu=centre, sigma=pt.sqrt(inflation * variance))


def as_elliptical_vector(rv: Variable) -> EllipticalVector | None:
    """Return the parameters of a single Normal or Student-t vector, if that is what this is."""
    op = op_of(rv)
    if rv.ndim != 1 or not isinstance(op, MvNormalRV | MvStudentTRV | KroneckerNormalRV):
        return None
    parameters = op.dist_params(rv.owner)
    if isinstance(op, MvStudentTRV):
        nu, mean, scale = parameters
        return EllipticalVector(mean, scale, nu)
    if isinstance(op, KroneckerNormalRV):
        mean, sigma, *factors = parameters
        product = reduce(pt.linalg.kron, factors)
        return EllipticalVector(mean, product + sigma**2 * pt.eye(product.shape[0]))
    return EllipticalVector(*parameters)
