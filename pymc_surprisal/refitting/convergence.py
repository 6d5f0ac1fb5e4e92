"""Say when the chains of a refit cannot be trusted."""

from collections.abc import Collection, Iterator, Mapping

import arviz as az
import numpy as np
import xarray as xr

from pymc_surprisal.messages import listing, warn

# Looser than the 1.01 that PyMC reports, which sound chains of a few hundred draws often exceed.
_MOST_R_HAT = 1.05
_MOST_DIVERGENT = 0.05
_LEAST_DRAWS = 8


def warn_unless_converged(groups: Mapping[str, xr.Dataset], derived: Collection[str]) -> None:
    """Check the draws of all variables but the ``derived`` ones."""
    if faults := list(_faults(groups, derived)):
        warn(
            f"The chains of the refit have not converged: {'; '.join(faults)}. Its scores may be "
            "wrong. Raise `tune`, `draws` or `target_accept` in `sample_kwargs`."
        )


def _faults(groups: Mapping[str, xr.Dataset], derived: Collection[str]) -> Iterator[str]:
    posterior = groups["posterior"].drop_vars(derived, errors="ignore")
    if groups["posterior"].sizes["draw"] < _LEAST_DRAWS:
        yield "they are too short to judge"
    elif high := {x: r for x, r in _r_hats(posterior).items() if r > _MOST_R_HAT}:
        yield f"R-hat is up to {max(high.values()):.2f} for {listing(high, 5)}"
    diverging = groups.get("sample_stats", xr.Dataset()).get("diverging")
    if diverging is not None and (share := float(diverging.mean())) > _MOST_DIVERGENT:
        yield f"{share:.0%} of the draws diverged"


def _r_hats(posterior: xr.Dataset) -> dict[str, float]:
    r_hats = {}
    for name, draws in posterior.items():
        values = draws.transpose("chain", "draw", ...).to_numpy().astype(float)
        if len(values) == 1:  # ArviZ needs two chains.
            values = values[0, : values.shape[1] // 2 * 2].reshape(2, -1, *values.shape[2:])
        chains = xr.Dataset(
            {"x": (("chain", "draw", "entry"), values.reshape(*values.shape[:2], -1))}
        )
        # An entry that is constant, as above the diagonal of a Cholesky factor, has no R-hat.
        with np.errstate(all="ignore"):
            r_hats[str(name)] = np.fmax.reduce(az.rhat(chains)["x"].to_numpy(), initial=1)
    return r_hats
