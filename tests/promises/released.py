"""The functions that have been released, with their arguments. `...` is a private default."""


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
    random_seed=None,
    progressbar=True,
    cores=None,
    client=None,
    compile_kwargs=None,
): ...
def tail_prob(surprisal, *, tail="auto", tail_fraction=None, by=None, reference=None): ...
