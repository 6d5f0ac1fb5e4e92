"""The functions of the release 596d698, with their arguments. `...` is a private default.

Those of the release before it, dbeb99c, are among them, with the same positions and defaults.
"""


def events(scores, *, var_names=None, dim=None, gap=0): ...
def hampel(
    y,
    *,
    bandwidth,
    dim=None,
    tail="auto",
    tail_fraction=None,
    by=None,
    alpha=0.01,
    fdr=None,
    edges="zero",
    interval=None,
): ...
def load(path): ...
def plot_anomalies(
    scores, *, var_names=None, coords=None, x=None, top=5, ax=None, figsize=None
): ...
def plot_scores(scores, *, var_names=None, coords=None, x=None, top=5, ax=None, figsize=None): ...
def plot_tail(scores, *, var_names=None, coords=None, ax=None, figsize=None): ...
def plot_threshold(scores, *, var_names=None, coords=None, ax=None, figsize=None): ...
def refit(
    idata,
    model=None,
    *,
    leave_out=None,
    var_names=None,
    random_seed=None,
    progressbar=True,
    cores=None,
    sample_kwargs=None,
): ...
def rescore(scores, *, tail=..., tail_fraction=..., by=..., alpha=..., fdr=..., ci_prob=...): ...
def save(scores, path): ...
def score(
    idata,
    model=None,
    *,
    var_names=None,
    density="loo",
    joint=None,
    standardize=False,
    data=None,
    coords=None,
    random_seed=None,
    progressbar=True,
    cores=None,
    client=None,
    compile_kwargs=None,
    tail="auto",
    tail_fraction=None,
    by=None,
    reference=None,
    alpha=0.01,
    fdr=None,
    ci_prob=None,
    interval=None,
    covariates=None,
): ...
def score_effects(
    idata,
    model=None,
    *,
    var_names=None,
    tail="auto",
    tail_fraction=None,
    by=None,
    alpha=0.01,
    fdr=None,
): ...
def summary(scores, *, var_names=None, top=10): ...
def surprisal(
    idata,
    model=None,
    *,
    var_names=None,
    density="loo",
    joint=None,
    standardize=False,
    data=None,
    coords=None,
    random_seed=None,
    progressbar=True,
    cores=None,
    client=None,
    compile_kwargs=None,
): ...
def tail_prob(surprisal, *, tail="auto", tail_fraction=None, by=None, reference=None): ...
