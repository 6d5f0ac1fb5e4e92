"""Sample a short posterior given any of the observations, and score them all under it."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import accumulate, pairwise

import numpy as np
import pymc as pm
import xarray as xr

from pymc_surprisal.aliases import Density
from pymc_surprisal.messages import SurprisalWarning
from pymc_surprisal.model.inputs.consistency import fitted_labels
from pymc_surprisal.model.inputs.new_or_fitted import DataToScore
from pymc_surprisal.model.inputs.read_idata import FittedModel
from pymc_surprisal.model.observations.from_model import read_outcomes
from pymc_surprisal.model.observations.outcome import Outcome, ReadOptions
from pymc_surprisal.model.variables.value_graph import ValueGraphs
from pymc_surprisal.pipeline.options import ScoringOptions
from pymc_surprisal.pipeline.score_variables import score_outcome
from pymc_surprisal.refitting.masked_model import masked_model
from pymc_surprisal.refitting.responses import Masks, Response, left_out_group
from pymc_surprisal.refitting.search.nuts_chain import Chain, Point
from pymc_surprisal.refitting.search.shortcuts import RoughScores, shortcut_for
from pymc_surprisal.results.assemble import Scored
from pymc_surprisal.utils.parallel.workers import Workers

_FIRST_TUNE, _TUNE = 400, 200
_ROUGH_DRAWS, _CAREFUL_DRAWS, _ENTROPY_DRAWS = 200, 1500, 10


class SampledPosteriors:
    """See ``readmit.Posteriors``. The variables' observations lie end to end, without gaps."""

    def __init__(
        self,
        model: pm.Model,
        responses: Sequence[Response],
        start: Mapping[str, np.ndarray],
        workers: Workers,
        rng: np.random.Generator,
    ) -> None:
        self._model, self._workers, self._rng = model, workers, rng
        self.responses = [_with_labels_of(model, response) for response in responses]
        ends = accumulate((int(each.present.sum()) for each in responses), initial=0)
        self.spans = [slice(*pair) for pair in pairwise(ends)]
        self.everything = np.ones(self.spans[-1].stop, dtype=bool)
        self.masked = masked_model(model, responses, self.masks(~self.everything), changeable=True)
        self.keep(self.everything)
        self.chain = Chain(self.masked.model, start, rng)
        # Draws given all the data. The user's own may be few, or lack some variables.
        self.pilot = self.chain.run(_FIRST_TUNE, _ROUGH_DRAWS)
        self._latest = self.everything, self.pilot
        self._excesses: dict[bytes, np.ndarray] = {}
        self._shortcuts = {
            each.name: shortcut_for(each, self.masked.terms[each.name], self.chain)
            for each in self.responses
        }

    def masks(self, kept: np.ndarray) -> Masks:
        """Say which observations of each variable are left out."""
        masks = {each.name: np.zeros_like(each.present) for each in self.responses}
        for response, span in zip(self.responses, self.spans, strict=True):
            masks[response.name][response.present] = ~kept[span]
        return masks

    def keep(self, kept: np.ndarray) -> None:
        """Make the masked model's likelihood that of these observations."""
        for name, mask in self.masks(kept).items():
            self.masked.terms[name].kept.set_value(np.asarray(~mask))

    def tail_probs(self, kept: np.ndarray, *, carefully: bool) -> np.ndarray:
        draws = self._draws(kept, _CAREFUL_DRAWS if carefully else _ROUGH_DRAWS)
        with _quietly():
            by_variable = [
                each.tail_prob if isinstance(each, RoughScores) else self._left_out_p(each)
                for each in self._read(draws, kept)
            ]
        return self._end_to_end(by_variable)[~kept]

    def excesses(self, kept: np.ndarray) -> np.ndarray:
        if (key := kept.tobytes()) not in self._excesses:
            self._excesses[key] = self._standardized(kept, "loo")
        return self._excesses[key]

    def mean_excesses(self, kept: np.ndarray) -> np.ndarray:
        """Return each observation's excess, averaged over the draws.

        A vague posterior does not shrink these, as it does the predictive ones of a far cluster.
        """
        return self._standardized(kept, "mean_log")

    def _standardized(self, kept: np.ndarray, density: Density) -> np.ndarray:
        with _quietly():
            by_variable = [
                each.surprisal - each.entropy
                if isinstance(each, RoughScores)
                else self._score(each, density, standardize=True).surprisal
                for each in self._read(self._draws(kept, _ROUGH_DRAWS)[-_ROUGH_DRAWS:], kept)
            ]
        return self._end_to_end(by_variable)

    def entropies(self) -> np.ndarray:
        """Return each observation's expected surprisal, given all the data."""
        self.keep(self.everything)
        with _quietly():
            by_variable = [
                each.entropy if isinstance(each, RoughScores) else self._entropy(each)
                for each in self._read(self.pilot, self.everything, _ROUGH_DRAWS // _ENTROPY_DRAWS)
            ]
        return self._end_to_end(by_variable)

    def _draws(self, kept: np.ndarray, count: int) -> list[Point]:
        """Return at least ``count`` draws given ``kept``, going on from the last run if it was."""
        self.keep(kept)
        if kept.all() and count <= len(self.pilot):
            return self.pilot
        mask, draws = self._latest
        if not np.array_equal(mask, kept):
            draws = self.chain.run(_TUNE, count)
        elif len(draws) < count:
            draws = draws + self.chain.run(0, count - len(draws))
        self._latest = kept.copy(), draws
        return draws

    def _read(
        self, draws: Sequence[Point], kept: np.ndarray, thinning: int = 1
    ) -> Iterator[Outcome | RoughScores]:
        """Yield each variable's shortcut scores, or else its outcome under thinned draws."""
        for response, span in zip(self.responses, self.spans, strict=True):
            if shortcut := self._shortcuts[response.name]:
                yield shortcut(draws, kept[span])
            else:
                fit = FittedModel(self._as_refit(draws[::thinning], kept), self._model)
                yield from read_outcomes(DataToScore(fit), ReadOptions([response.name]))

    def _as_refit(self, draws: Sequence[Point], kept: np.ndarray) -> dict[str, xr.Dataset]:
        """Return the groups that ``refit`` would, had it made these draws."""
        values, masks = self.chain.on_natural_scale(draws), self.masks(kept)
        for response in self.responses:
            if (imputed := self.masked.terms[response.name].imputed) is not None:
                by_step = values[imputed.name].reshape(len(draws), response.present.sum(), -1)
                left_out = masks[response.name][response.present]
                values[imputed.name] = by_step[:, left_out].reshape(len(draws), -1)
        posterior = xr.Dataset({name: _along_draws(name, each) for name, each in values.items()})
        return {"posterior": posterior, "left_out": left_out_group(self.responses, masks)}

    def _score(self, outcome: Outcome, density: Density, *, standardize: bool) -> Scored:
        options = ScoringOptions(density, standardize, None, self._workers)
        return score_outcome(outcome, options, int(self._rng.integers(2**30)))

    def _entropy(self, outcome: Outcome) -> xr.DataArray:
        plain = self._score(outcome, "mean_log", standardize=False).surprisal
        return plain.copy(
            data=plain.values - self._score(outcome, "mean_log", standardize=True).surprisal.values
        )

    def _left_out_p(self, outcome: Outcome) -> xr.DataArray | None:
        if not (parts := [part for part in outcome.parts if part.is_out_of_sample]):
            return None
        scored = self._score(replace(outcome, parts=parts), "predictive", standardize=False)
        assert scored.assumed is not None
        p = scored.assumed()
        # A simulated p cannot go below its floor, which may be above the bar.
        return p.where(p != p.attrs.get("floor"), 0)

    def _end_to_end(self, by_variable: Sequence[xr.DataArray | np.ndarray | None]) -> np.ndarray:
        """Join labelled scores, flat ones, and NaN for a variable that has none."""
        flat = np.full(len(self.everything), np.nan)
        for response, span, scores in zip(self.responses, self.spans, by_variable, strict=True):
            if isinstance(scores, xr.DataArray):
                flat[span] = response.unlabel(scores)[response.present]
            elif scores is not None:
                flat[span] = scores
        return flat


def _with_labels_of(model: pm.Model, response: Response) -> Response:
    """Label a variable as the model does, since the draws are scored without ``observed_data``."""
    labels = fitted_labels(ValueGraphs(model), response.observed, response.rv, {})
    return replace(response, labels=labels)


def _along_draws(name: str, values: np.ndarray) -> xr.Variable:
    return xr.Variable(["draw", *(f"{name}_dim_{i}" for i in range(values.ndim - 1))], values)


@contextmanager
def _quietly() -> Iterator[None]:
    """Silence our warnings. What deserves one gets it when the user scores the refit."""
    with warnings.catch_warnings(action="ignore", category=SurprisalWarning):
        yield
