"""Put a finding into words: where it is, how large, and what to try."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_surprisal.results.findings.read_coords import Column
from pymc_surprisal.results.findings.read_residuals import Context
from pymc_surprisal.stats.residual_tests.evidence import Finding, Part

_MOST_LISTED = 3
# Values pile up at a limit if at least so many, and this share, are the smallest or largest.
_FEWEST_AT_LIMIT, _SHARE_AT_LIMIT = 3, 0.03

# Each is filled with `size`, `source` and `other` of the finding, and with what `_fields` adds.
_DETAILS = {
    "rise": "Residuals rise by {size:.1f} sd along {along}.",
    "fall": "Residuals fall by {size:.1f} sd along {along}.",
    "bend": "Residuals bend along {along}, over a range of {size:.1f} sd.",
    "widen": "Residuals get {size:.1f} times as wide as {along} rises.",
    "narrow": "Residuals get {size:.1f} times as wide as {along} falls.",
    "vary": "The residuals' spread varies by a factor of {size:.1f} along {along}.",
    "group": "The {n} residuals of {place} are {size:.2g} times as wide as the others.",
    "groups": "The residuals' spread differs by {source}, most for {listed}.",
    "neighbours": "Neighbours' residuals correlate by {size:.2f}.",
    "seasonal": "Residuals {other:.0f} steps apart correlate by {size:.2f}.",
    "shifted": "These {n} residuals lie {distance:.1f} sd {side} the others.",
    "noisy": "These {n} residuals are {size:.1f} times as wide as the others.",
    "quiet": "These {n} residuals are nearly stuck, at {size:.2f} times the others' spread.",
    "stuck": "The value is stuck at {size:g} for {n} observations.",
    "level": "The {n} residuals of {place} lie {distance:.1f} sd {side} the others.",
    "levels": "The residuals' level differs by {source}, most for {listed}.",
    "apart": "{count} {size:.1f} sd or more from the rest: {listed}.",
    "heavy": "Residuals have the tails of a Student-t with nu = {size:g}, furthest at {listed}.",
    "light": "The residuals are flat or have two peaks, with an excess kurtosis of {size:.1f}.",
    "right": "Residuals are skewed to the right, by {size:.1f}.",
    "left": "Residuals are skewed to the left, by {distance:.1f}.",
    "offset": "Residuals are lopsided: they lie {distance:.1f} sd {side} 0 on average.",
    "wide": "Residuals are {size:.1f} times as wide as the model allows{of_counts}.",
    "tight": "Residuals are only {size:.2f} times as wide as the model expects{of_counts}.",
    "many": "There are {size:,.0f} zeros, where the model expects {other:,.0f}.",
    "few": "There are only {size:,.0f} zeros, where the model expects {other:,.0f}.",
}
_SLOPE = "Add {source} to the mean as a predictor."
_SIGMA = "Let the spread depend on {source}, as in sigma = pm.math.exp(a + b * {source})."
_SENSOR = "Check the recording there. If it failed, leave those rows out with refit(leave_out=)."
_ADVICE = {
    "rise": _SLOPE,
    "fall": _SLOPE,
    "bend": "Give {source} a curve: a square, a spline or pm.gp.HSGP.",
    "widen": _SIGMA,
    "narrow": _SIGMA,
    "vary": "Let the log of the spread be a curve in {source}, such as a spline.",
    "group": "Give each value of {source} its own sigma, or use pm.StudentT.",
    "groups": "Give each value of {source} its own sigma, with a shared prior.",
    "neighbours": "Add the previous residual as a predictor, or use pm.AR or a pm.gp term.",
    "seasonal": "Add a seasonal effect with a period of {other:.0f}, or that lag as a predictor.",
    "shifted": "Find out what happened then, and add an indicator or a change point to the mean.",
    "noisy": "Find out what happened then, and give that stretch its own sigma.",
    "quiet": _SENSOR,
    "stuck": _SENSOR,
    "level": "Add an indicator for it to the mean, or an effect for each value of {source}.",
    "levels": "Add an effect for each value of {source} to the mean.",
    "apart": "Check those records. Then fit without them by refit, before reading other rows.",
    "heavy": "Use pm.StudentT, or another likelihood with heavier tails.",
    "light": "Look for a key that splits the data, or use pm.Mixture or a bounded likelihood.",
    "right": "Model the log, or use pm.Gamma, pm.LogNormal or pm.SkewNormal.",
    "left": "Use pm.SkewNormal or pm.Weibull, or model the outcome on another scale.",
    "offset": "Free the intercept or widen its prior. If the data are new, fit again with them.",
    "wide": "Free the spread, or widen its prior. If the data are new, fit again with them.",
    "tight": "Free the spread, or let its prior reach lower values.",
    "many": "Use pm.ZeroInflatedPoisson, pm.HurdleNegativeBinomial or their like.",
    "few": "Use pm.Truncated(lower=1) if zeros go unrecorded, or else pm.HurdlePoisson.",
}
_CURVE_IN_MEAN = "Try another link function or the log of the outcome, or add an interaction."
_SPREAD_OF_MEAN = "Model the log, use pm.Gamma or pm.LogNormal, or let sigma follow the mean."
_ADVICE_ALONG_EXPECTED = {"trend": _CURVE_IN_MEAN, "spread": _SPREAD_OF_MEAN}
_ADVICE_FOR_COUNTS = {
    "wide": "Use pm.NegativeBinomial in place of a Poisson, or pm.BetaBinomial of a Binomial.",
    "tight": "Use pm.Binomial if the counts have a limit, or pm.DiscreteWeibull.",
    "heavy": "Add a random effect for each observation, or use a pm.Mixture of two rates.",
    "right": "Add a random effect for each observation, or use pm.NegativeBinomial.",
    "left": "Use a hurdle or a pm.Mixture, or pm.Binomial if the counts have a limit.",
}
_ALONG_ROWS = "If {source} is time, use pm.AR or a pm.gp term. If not, model what it is sorted by."
_COUNTS_SPREAD = "Let the dispersion, such as alpha of pm.NegativeBinomial, depend on {source}."
_ADVICE_FOR_HAMPEL = {
    "outliers": "Check those records. hampel's medians are not moved by a few of them.",
    "autocorrelation": "Use a smaller bandwidth, or a model with pm.AR.",
    "spread": "Give each group its own tail with by=, or use a smaller bandwidth.",
    "tails": "Keep a learned tail: tail='assumed' would flag too much.",
    "skew": "Score the log of the series, or each direction apart with side=.",
    "subgroup": "Subtract each group's median first, or use a model with an effect of {source}.",
    "trend": "Use a model with {source} as a predictor.",
}
_ADVICE_FOR_EFFECTS = {
    "outliers": "Check those groups, and give the effect a pm.StudentT prior.",
    "tails": "Give the effect a pm.StudentT prior, or a pm.Mixture if it has two peaks.",
    "skew": "Give the effect a pm.SkewNormal prior, or free its mean.",
    "trend": "Add {source} to the effect's prior mean.",
    "subgroup": "Add an effect of {source} to this effect's prior mean.",
    "autocorrelation": "Give the effect a pm.AR or pm.GaussianRandomWalk prior.",
}


def describe(finding: Finding, context: Context) -> Iterator[dict[str, Any]]:
    """Yield the finding's row, or one for each of the few groups that it names."""
    has_row_each = finding.kind in ("level", "group")
    for part in finding.parts if has_row_each else finding.parts[:1] or [None]:
        fields = _fields(finding, part, context)
        yield {
            "variable": context.name,
            "pattern": finding.pattern,
            **_location(finding, part, context),
            "p_value": float(np.exp(finding.log_p)),
            "detail": _DETAILS[finding.kind].format(**fields),
            "advice": _advice(finding, context).format(**fields),
        }


def _location(finding: Finding, part: Part | None, context: Context) -> dict[str, Any]:
    where, start, end = finding.source, None, None
    if part is not None and finding.pattern == "stretch":
        clock = context.clock(finding.timeline)
        where = ", ".join([where, *filter(None, [_place(clock.series, part.rows[0])])])
        # Among pooled series, a time belongs to the stretch if most of its observations do.
        times = clock.time.codes[part.rows]
        is_inside = 2 * np.bincount(times)[times] > clock.time.key.sizes[times]
        rows = part.rows[is_inside] if clock.timeline.is_pooled and is_inside.any() else part.rows
        start, end = clock.time.label(rows[0]), clock.time.label(rows[-1])
    elif part is not None and finding.source:
        where = _place(context.columns[finding.source], part.rows[0])
    where = ", ".join(filter(None, [where, context.component]))
    return {"where": where, "start": start, "end": end}


def _fields(finding: Finding, part: Part | None, context: Context) -> dict[str, Any]:
    size = finding.size if part is None or finding.kind == "stuck" else part.size
    is_expected = finding.source == "expected"
    dispersion = " (overdispersion)" if size > 1 else " (underdispersion)"
    fields = {
        "size": size,
        "distance": abs(size),
        "side": "above" if size > 0 else "below",
        "other": finding.other,
        "source": finding.source,
        "along": "the expected value" if is_expected else finding.source,
        "of_counts": dispersion * context.sample.is_count,
    }
    if finding.kind == "heavy":
        z = context.sample.z
        return fields | {"listed": _listed(np.argsort(-np.abs(z - np.median(z))), context)}
    if part is None:
        return fields
    fields["n"] = f"{part.rows.size:,}"
    if finding.pattern == "outliers":
        return fields | _outlier_fields(part.rows, context)
    if finding.pattern != "stretch":
        columns = context.columns[finding.source]
        form = "{} ({:+.1f} sd)" if finding.pattern == "subgroup" else "{} ({:.2g} times as wide)"
        fields["place"] = _in_words(_place(columns, part.rows[0]))
        places = [(_in_words(_place(columns, x.rows[0])), x.size) for x in finding.parts]
        fields["listed"] = "; ".join(form.format(*each) for each in places)
    return fields


def _outlier_fields(rows: np.ndarray, context: Context) -> dict[str, str]:
    rows = rows[rows < context.places.size]  # The others were left out of the fit.
    more = f" and {rows.size - _MOST_LISTED:,} more" * (rows.size > _MOST_LISTED)
    count = "1 residual stands" if rows.size == 1 else f"{rows.size:,} residuals stand"
    return {"count": count, "listed": _listed(rows, context) + more}


def _listed(rows: np.ndarray, context: Context) -> str:
    return "; ".join(_place(context.names, row) for row in rows[:_MOST_LISTED])


def _place(columns: Sequence[Column], row: int) -> str:
    return ", ".join(f"{each.name}={_text(each.label(row))}" for each in columns)


def _text(label: object) -> str:
    if isinstance(label, pd.Timestamp) and label == label.normalize():
        return str(label.date())
    return (
        "missing" if label is None else f"{label:.10g}" if isinstance(label, float) else str(label)
    )


def _in_words(place: str) -> str:
    """Spell out a day of the year that stands alone, as December 25."""
    name, _, label = place.partition("=")
    if not name.endswith("day of year") or len(label) != len("12-25"):
        return place
    day = pd.to_datetime(f"2000-{label}", errors="coerce")
    return place if pd.isna(day) else f"{day.month_name()} {day.day}"


def _advice(finding: Finding, context: Context) -> str:
    """Return the advice, as a template, that suits what was scored and the kind of outcome."""
    by_source = {"hampel": _ADVICE_FOR_HAMPEL, "effects": _ADVICE_FOR_EFFECTS}
    if advice := by_source.get(context.source, {}).get(finding.pattern):
        return advice
    is_count = context.sample.is_count
    if finding.kind == "neighbours" and not any(each.time.is_time for each in context.clocks):
        return _ALONG_ROWS
    if is_count and finding.pattern == "spread":
        return _COUNTS_SPREAD.replace("{source}", "{along}")
    if is_count and finding.kind in _ADVICE_FOR_COUNTS:
        return _ADVICE_FOR_COUNTS[finding.kind]
    if finding.source == "expected" and finding.pattern in _ADVICE_ALONG_EXPECTED:
        return _ADVICE_ALONG_EXPECTED[finding.pattern]
    is_shape = finding.pattern in ("outliers", "tails", "skew")
    if is_shape and not is_count and (limit := _piled_up_at(finding, context)) is not None:
        return f"Values pile up at {limit:.4g}. If that is a limit of the scale, use pm.Censored."
    return _ADVICE[finding.kind]


def _piled_up_at(finding: Finding, context: Context) -> float | None:
    """Return the smallest or largest value, if it is taken more often than the one beside it."""
    exact = context.sample.observed[np.isneginf(context.sample.log_mass)]
    values, counts = np.unique(exact, return_counts=True)
    fewest = max(_FEWEST_AT_LIMIT, _SHARE_AT_LIMIT * exact.size)
    for end, beside in ((0, 1), (-1, -2)) if values.size > 2 else ():
        if counts[end] >= max(fewest, 2 * counts[beside]):
            return float(values[end])
    return None
