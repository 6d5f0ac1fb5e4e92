"""``score_effects``: which group's random effect, or which step of a walk, is unusual."""

from functools import partial

import xarray as xr

from pymc_surprisal.aliases import By, Names, Side, Tail
from pymc_surprisal.compat import Draws, ModelLike
from pymc_surprisal.messages import listing
from pymc_surprisal.model.bambi import adapter as bambi
from pymc_surprisal.model.effects.read_effect import EffectReader
from pymc_surprisal.model.inputs.read_idata import FittedModel, read_fit
from pymc_surprisal.results.assemble import Scored, assemble
from pymc_surprisal.results.settings import Settings
from pymc_surprisal.stats.z_scores import normal_prob, normal_surprisal
from pymc_surprisal.utils.validate import as_names

_FEWEST_DRAWS = 10


def score_effects(
    idata: Draws,
    model: ModelLike | None = None,
    *,
    var_names: Names | None = None,
    tail: Tail = "auto",
    tail_fraction: float | None = None,
    by: By = None,
    alpha: float = 0.01,
    fdr: float | None = None,
    side: Side | None = None,
) -> xr.Dataset:
    """Find the unusual elements of a latent variable: which group, or which step of a walk.

    In each draw, an element is taken to a standard Normal u through the CDF of its prior. With
    the posterior mean m and variance v of u, z = m / sqrt(max(1 - v, 0.15)) undoes the shrinkage.
    Where u is skewed, as among few groups, a large z is raised to the root of the likelihood
    ratio. The surprisal is that of z under a standard Normal.

    Parameters
    ----------
    idata : InferenceData, DataTree or Dataset
        The posterior.
    model : pymc.Model or bambi.Model, optional
        By default the enclosing ``with`` block.
    var_names : str or list of str, optional
        Free variables or Deterministics. For Bambi the default is the group terms, and a leading
        ``~`` leaves one out. These can be scored:

        - independent continuous elements whose prior has a CDF, and a random walk, by its steps;
          also a Deterministic that shifts and scales one of those;
        - a ``ZeroSumNormal``, an ``MvNormal``, or a Deterministic that is linear in Normal
          variables, such as ``z @ chol.T``, ``a - a.mean()`` or a sum. Each element is judged
          under its marginal prior.
    tail, tail_fraction, by, alpha, fdr
        As in :func:`score`. The model's own probability is 2 Phi(-abs(z)).
    side : {"high", "low"}, optional
        Flag only the effects with a positive, or only those with a negative z. The model's own
        probability is then Phi(-abs(z)) on that side, and 1 on the other.

    Returns
    -------
    xarray.Dataset
        Scores as from :func:`score`. For an effect ``a``, the variable ``a`` is its posterior
        mean, and ``a_z`` its z.

    See Also
    --------
    score : Which observation is unusual or, with ``joint``, which group's data.

    References
    ----------
    Harvey, A. C. and Koopman, S. J. (1992). Diagnostic checking of unobserved-components time
    series models. Journal of Business & Economic Statistics 10(4).

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_surprisal as ps
    >>> import xarray as xr
    >>> y = np.array([0.5, -1.0, 6.0])
    >>> with pm.Model(coords={"school": ["A", "B", "C"]}) as model:
    ...     effect = pm.Normal("effect", dims="school")
    ...     _ = pm.Normal("y", effect, observed=y)
    >>> draws = np.random.default_rng(1).normal(y / 2, 0.5**0.5, size=(4000, 3))
    >>> posterior = xr.Dataset({"effect": (("draw", "school"), draws)})
    >>> ps.score_effects(posterior, model, var_names="effect")["effect_anomaly"].values
    array([False, False,  True])
    """
    settings = Settings(
        density=None, tail=tail, tail_fraction=tail_fraction, by=by, alpha=alpha, fdr=fdr, side=side
    )
    fit = read_fit(idata, model)
    if fit.model is None:
        raise ValueError("score_effects needs the priors. Pass the model as the second argument.")
    names = _chosen(fit, var_names)
    if "posterior" not in fit.groups or (reader := EffectReader(fit)).n_draws < _FEWEST_DRAWS:
        raise ValueError(
            "score_effects needs the spread of the posterior, which a single point or a few "
            "draws do not give. Pass the result of pm.sample as idata."
        )
    return assemble({name: _scored(*reader.read(name)) for name in names}, settings)


def _chosen(fit: FittedModel, var_names: Names | None) -> list[str]:
    latent = [x.name for x in (*fit.model.free_RVs, *fit.model.deterministics) if x.ndim]
    given = [] if var_names is None else as_names("var_names", var_names)
    excluded = [name[1:] for name in given if name.startswith("~") and name not in latent]
    included = [name for name in given if not name.startswith("~") or name in latent]
    choices = f"Choose from {listing(latent)}." if latent else "The model has none."
    if unknown := [name for name in included + excluded if name not in latent]:
        raise ValueError(
            f"var_names has {listing(unknown)}, which is not a free variable or Deterministic "
            f"with elements to compare. {choices} For observed variables, use score."
        )
    if names := [name for name in included or _group_terms(fit) if name not in excluded]:
        return names
    raise ValueError(f"Name the effects to score with var_names. {choices}")


def _group_terms(fit: FittedModel) -> list[str]:
    if fit.bambi_model is None:
        return []
    predictors = bambi.predictors_of(fit.bambi_model).values()
    terms = [term for each in predictors for term in each.group_specific_terms.values()]
    return [bambi.stored_name(term) for term in terms]


def _scored(mean: xr.DataArray, z: xr.DataArray) -> Scored:
    surprisal = z.copy(data=normal_surprisal(z.values))
    return Scored(mean, surprisal, assumed=partial(normal_prob, surprisal), extras={"z": z})
