"""Find the anomalous observations under a fitted PyMC model."""

from pymc_surprisal.api.events import events
from pymc_surprisal.api.hampel import hampel
from pymc_surprisal.api.load import load
from pymc_surprisal.api.patterns import patterns
from pymc_surprisal.api.refit import refit
from pymc_surprisal.api.rescore import rescore
from pymc_surprisal.api.save import save
from pymc_surprisal.api.score import score
from pymc_surprisal.api.score_effects import score_effects
from pymc_surprisal.api.summary import summary
from pymc_surprisal.api.surprisal import surprisal
from pymc_surprisal.api.tail_prob import tail_prob
from pymc_surprisal.messages import (
    DensityWarning,
    LabelWarning,
    MisfitWarning,
    NewDataWarning,
    ParetoKWarning,
    PosteriorWarning,
    RefitWarning,
    SurprisalWarning,
    TailWarning,
)
from pymc_surprisal.plots.plot_anomalies import plot_anomalies
from pymc_surprisal.plots.plot_residuals import plot_residuals
from pymc_surprisal.plots.plot_scores import plot_scores
from pymc_surprisal.plots.plot_tail import plot_tail
from pymc_surprisal.plots.plot_threshold import plot_threshold

__version__ = "0.3.0"

__all__ = [
    "DensityWarning",
    "LabelWarning",
    "MisfitWarning",
    "NewDataWarning",
    "ParetoKWarning",
    "PosteriorWarning",
    "RefitWarning",
    "SurprisalWarning",
    "TailWarning",
    "__version__",
    "events",
    "hampel",
    "load",
    "patterns",
    "plot_anomalies",
    "plot_residuals",
    "plot_scores",
    "plot_tail",
    "plot_threshold",
    "refit",
    "rescore",
    "save",
    "score",
    "score_effects",
    "summary",
    "surprisal",
    "tail_prob",
]
