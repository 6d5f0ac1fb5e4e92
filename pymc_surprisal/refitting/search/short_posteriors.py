"""The posterior given any of the observations, and what it says of each."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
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
from pymc_surprisal.results.assemble import Scored
from pymc_surprisal.utils.parallel.workers import Workers

_FIRST_TUNE, _TUNE = 400, 200
_ROUGH_DRAWS, _CAREFUL_DRAWS, _ENTROPY_DRAWS = 200, 1500, 10


class SampledPosteriors:
    """See ``admission.Posteriors``. The variables' observations lie end to end, without gaps."""

    def __init__(
        self,
        model: Any,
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
        self.masked = masked_model(model, responses, self.masks(~self.everything))
        self.keep(self.everything)
        self.chain = Chain(self.masked.model, start, rng)
        # Draws given all the data. The user's own may be few, or lack some variables.
        self.pilot = self.chain.run(_FIRST_TUNE, _ROUGH_DRAWS)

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
        observations = self._sample(kept, _CAREFUL_DRAWS if carefully else _ROUGH_DRAWS)
        with _quietly():
            return self._flat([self._held_out_p(x) for x in self._targets(observations, kept)])[
                ~kept
            ]

    def surprisals(self, kept: np.ndarray) -> np.ndarray:
        """Return each observation's surprisal less its entropy, given the other kept ones."""
        observations = self.pilot if kept.all() else self._sample(kept, _ROUGH_DRAWS)
        with _quietly():
            outcomes = self._targets(observations, kept)
            return self._flat([self._score(x, "loo", standardize=True).surprisal for x in outcomes])

    def entropies(self) -> np.ndarray:
        """Return each observation's expected surprisal, given all the data."""
        with _quietly():
            outcomes = self._targets(self.pilot[:: _ROUGH_DRAWS // _ENTROPY_DRAWS], self.everything)
            plain, standardized = (
                self._flat(
                    [self._score(x, "mean_log", standardize=way).surprisal for x in outcomes]
                )
                for way in (False, True)
            )
        return plain - standardized

    def _sample(self, kept: np.ndarray, draws: int) -> list[Point]:
        self.keep(kept)
        return self.chain.run(_TUNE, draws)

    def _targets(self, observations: Sequence[Point], kept: np.ndarray) -> list[Outcome]:
        """Read the draws as ``score`` would read a refit."""
        draws, masks = self.chain.on_natural_scale(observations), self.masks(kept)
        for response in self.responses:
            if (imputed := self.masked.terms[response.name].imputed) is not None:
                by_step = draws[imputed.name].reshape(len(observations), response.present.sum(), -1)
                left_out = masks[response.name][response.present]
                draws[imputed.name] = by_step[:, left_out].reshape(len(observations), -1)
        posterior = xr.Dataset({name: _as_draws(name, values) for name, values in draws.items()})
        groups = {"posterior": posterior, "left_out": left_out_group(self.responses, masks)}
        names = [response.name for response in self.responses]
        return read_outcomes(DataToScore(FittedModel(groups, self._model)), ReadOptions(names))

    def _score(self, outcome: Outcome, density: Density, *, standardize: bool) -> Scored:
        seed = int(self._rng.integers(2**30))
        return score_outcome(
            outcome, ScoringOptions(density, standardize, None, self._workers), seed
        )

    def _held_out_p(self, outcome: Outcome) -> xr.DataArray | None:
        if not (parts := [part for part in outcome.parts if part.is_out_of_sample]):
            return None
        scored = self._score(replace(outcome, parts=parts), "predictive", standardize=False)
        assert scored.assumed is not None
        p = scored.assumed()
        # A simulated p cannot go below its floor, which may be above the bar.
        return p.where(p != p.attrs.get("floor"), 0)

    def _flat(self, arrays: Sequence[xr.DataArray | None]) -> np.ndarray:
        flat = np.full(len(self.everything), np.nan)
        for response, span, array in zip(self.responses, self.spans, arrays, strict=True):
            if array is not None:
                flat[span] = response.unlabel(array)[response.present]
        return flat


def _with_labels_of(model: Any, response: Response) -> Response:
    """The draws are scored without the user's ``observed_data``, which may have other labels."""
    labels = fitted_labels(ValueGraphs(model), response.observed, response.rv, {})
    return replace(response, labels=labels)


def _as_draws(name: str, values: np.ndarray) -> xr.Variable:
    return xr.Variable(["draw", *(f"{name}_dim_{i}" for i in range(values.ndim - 1))], values)


@contextmanager
def _quietly() -> Iterator[None]:
    """What is worth a warning gets one when the user scores the refit."""
    with warnings.catch_warnings(action="ignore", category=SurprisalWarning):
        yield
