"""Find the anomalous observations under a fitted PyMC model."""

from pymc_surprisal.effects.calls import score_effects
from pymc_surprisal.messages import SurprisalWarning
from pymc_surprisal.plots.anomalies import plot_anomalies
from pymc_surprisal.plots.scores import plot_scores
from pymc_surprisal.plots.tail import plot_tail
from pymc_surprisal.plots.threshold import plot_threshold
from pymc_surprisal.refitting.calls import refit
from pymc_surprisal.scores.files import load, save
from pymc_surprisal.scores.rescoring import rescore
from pymc_surprisal.scoring.calls import score, surprisal
from pymc_surprisal.series.hampel_filter import hampel
from pymc_surprisal.tables.ranking import summary
from pymc_surprisal.tables.runs import events
from pymc_surprisal.tails.bare import tail_prob

__all__ = [
    "SurprisalWarning",
    "events",
    "hampel",
    "load",
    "plot_anomalies",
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
