"""Time pymc_surprisal, and print the tables of docs/speed.md.

Each side of each row runs in a process of its own. Run it on an idle machine.
"""

import argparse
import io
import multiprocessing
import os
import re
import resource
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stdout
from dataclasses import dataclass
from fnmatch import fnmatch
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path
from unittest.mock import patch

import numpy as np
import psutil
from reporting import markdown_row

PAGE = Path(__file__).resolve().parents[1] / "docs" / "speed.md"
FAMILIES = ["Normal", "Student-t", "Poisson", "Bernoulli", "negative binomial"]
LARGE, MEDIUM = (20_000, 4000), (2000, 4000)
# A call is repeated until the repeats have taken this long, or are this many.
SECONDS, REPEATS = 2.0, 7
# In a first call of this many seconds, what is done only once no longer shows.
LONG_CALL = 15


@dataclass
class Measured:
    first: float
    repeated: float
    megabytes: float
    values: np.ndarray


def timed(call):
    start = time.perf_counter()
    values = np.asarray(call())
    return time.perf_counter() - start, values


def run_task(task, arguments, package):
    """Time one of ``workloads.TASKS``, with the package in that folder if one is given."""
    warnings.simplefilter("ignore")
    if package:
        sys.path.insert(0, package)
    from workloads import TASKS

    call = TASKS[task](*arguments)
    before = psutil.Process().memory_info().rss
    # A slow call comes with a short one that compiles the same, and is then made only once.
    first, values = timed(getattr(call, "warm_up", call))
    times = [first] if first > LONG_CALL and not hasattr(call, "warm_up") else []
    while sum(times) < SECONDS and len(times) < REPEATS:
        seconds, values = timed(call)
        times.append(seconds)
    first += times[0] if hasattr(call, "warm_up") else 0
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    return Measured(first, float(np.median(times)), (peak - before) / 1e6, values)


def in_new_process(function, *arguments, fresh=False, empty_caches=()):
    """Call a function in a fork of a process that has done the imports, or else in a fresh one."""
    context = multiprocessing.get_context("spawn" if fresh or empty_caches else "forkserver")
    with tempfile.TemporaryDirectory() as folder:
        flags = f"{os.environ.get('PYTENSOR_FLAGS', '')},base_compiledir={folder}".lstrip(",")
        settings = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": flags}
        with (
            patch.dict(os.environ, {name: settings[name] for name in empty_caches}),
            ProcessPoolExecutor(1, mp_context=context) as pool,
        ):
            return pool.submit(function, *arguments).result()


@cache
def measure(task, *arguments, cold=False, package=None):
    """Time a task. If it is ``cold``, its first call has to compile the package's own loops."""
    options = {"fresh": bool(package), "empty_caches": ["NUMBA_CACHE_DIR"] * cold}
    return in_new_process(run_task, task, arguments, package, **options)


def pair(first, second, digits=2):
    return f"{first:,.{digits}f} / {second:,.{digits}f}"


def largest_gap(title, one, other, tolerance):
    gap = np.abs(one.values - other.values).max()
    if not gap <= tolerance:
        raise SystemExit(f"{title}: the two routes differ by {gap:g}")
    return f"{gap:.0e}"


def against_hand(title, task, *arguments, tolerance, cold=False):
    hand, ours = measure(f"{task} by hand", *arguments), measure(task, *arguments, cold=cold)
    yield (
        title,
        pair(hand.repeated, ours.repeated),
        f"**{hand.repeated / ours.repeated:.1f}**",
        pair(hand.first, ours.first),
        pair(hand.megabytes, ours.megabytes, 0),
        largest_gap(title, hand, ours, tolerance),
    )


def against_package(package, family):
    theirs, ours = (measure("loo", family, *LARGE, package=each) for each in (package, None))
    ratio = f"**{theirs.repeated / ours.repeated:.2f}**"
    gap = largest_gap(family, theirs, ours, 1e-6)
    yield f'`"loo"`, {family}', pair(theirs.repeated, ours.repeated), ratio, gap


def against_other(title, other, task, other_task):
    ours, base = measure(*task), measure(*other_task)
    ratio = f"**{ours.repeated / base.repeated:.2f}**"
    yield title, other, pair(ours.repeated, base.repeated), ratio


def sample_and_score(name):
    warnings.simplefilter("ignore")
    from workloads import SAMPLED, sample_then_score

    return sample_then_score(SAMPLED[name]())


def against_sampling(title, name):
    states = {"empty": ["NUMBA_CACHE_DIR", "PYTENSOR_FLAGS"], "filled": []}
    for state, empty_caches in states.items():
        if not empty_caches:
            in_new_process(sample_and_score, name)  # Fills them.
        sampling, scoring = in_new_process(sample_and_score, name, empty_caches=empty_caches)
        yield title, state, pair(scoring, sampling), f"**{scoring / sampling:.2f}**"


def printed_cells(name):
    """Return the rows of a table of effects_speed.py, its header first."""
    import effects_speed

    with redirect_stdout(io.StringIO()) as printed:
        getattr(effects_speed, name)(4000)
    header, _, *rows = re.findall(r"^\| (.*) \|$", printed.getvalue(), re.MULTILINE)
    return [row.split(" | ") for row in (header, *rows)]


def growth(title, task, *sizes):
    above = None
    for size in sizes:
        ours = measure(*task, *size)
        yield (
            "" if above else title,
            " x ".join(f"{length:,}" for length in size),
            f"{ours.repeated:.2f}",
            f"{ours.repeated / above:.1f}" if above else "",
            f"{ours.megabytes:,.0f}",
        )
        above = ours.repeated


def short(text):
    return text.lower().replace(" ", "-")


def hand_rows():
    # With 4,000 draws ArviZ 1.x smooths one draw fewer than we do.
    loo = partial(partial, against_hand, tolerance=1e-3)
    # SciPy's optimiser stops earlier than ours.
    gpd = partial(partial, against_hand, tolerance=1e-4)
    predictive = '`"predictive"`, Normal', "predictive", "Normal", *LARGE
    small = '`"loo"`, 200 observations, just installed', "loo", "Normal", 200, 4000
    return {
        **{f"loo-{short(f)}": loo(f'`"loo"`, {f}', "loo", f, *LARGE) for f in FAMILIES},
        "predictive": partial(against_hand, *predictive, tolerance=1e-9),
        "small": loo(*small, cold=True),
        "gpd": gpd("GPD, 10 million surprisals", "gpd", 1, 10**7),
        "gpd-groups": gpd("GPD, 1,000 groups of 1,000", "gpd", 1000, 1000),
    }


def option_rows():
    def row(title, task, other, other_task, family="Normal"):
        tasks = ((each, family, *MEDIUM) for each in (task, other_task))
        return partial(against_other, f"{title}, {family}", other, *tasks)

    alone, assumed = ('`"loo"` alone', "loo"), ('`"assumed"`', "assumed")
    rows = {}
    for family in FAMILIES[:2]:
        rows[f"assumed-{short(family)}"] = row(*assumed, *alone, family)
    rows["standardize"] = row("`standardize`", "standardize", *alone)
    rows["interval"] = row("`interval`", "interval", *assumed)
    for family in FAMILIES[:3]:
        rows[f"residuals-{short(family)}"] = row("`residuals`", "residuals", *assumed, family)
    both = '`residuals` and `"assumed"`', "residuals and assumed"
    rows["residuals-with-assumed"] = row(*both, *assumed)
    without = '`"assumed"` and `interval`', "assumed and interval"
    rows["residuals-with-both"] = row('`residuals`, `"assumed"` and `interval`', "all", *without)
    for name in ("MvNormal", "MvStudentT"):
        tasks = ("rows", name, 150), ("rows alone", name, 150)
        rows[short(name)] = partial(against_other, f"150 `{name}` rows", "their surprisals", *tasks)
    tasks = ("effects", *MEDIUM), ("effects left in", *MEDIUM)
    title = "a random effect for each Poisson count"
    rows["effects"] = partial(against_other, title, "not integrating them", *tasks)
    tasks = ("gp on one core", 400, 400), ("gp", 400, 400)
    rows["gp"] = partial(against_other, "a marginal GP, 400 x 400, one core", "two cores", *tasks)
    tasks = ("cholesky", 400, 1), ("cholesky", 400, 2)
    title = "NumPy's Cholesky factors of that size, one core"
    rows["gp-cholesky"] = partial(against_other, title, "two cores", *tasks)
    return rows


def sampling_rows():
    title = "16 Dirichlet-multinomial rows"
    return {"dirichlet-multinomial": partial(against_sampling, title, "Dirichlet-multinomial")}


def growth_rows():
    loo, more_draws, more_data = ("loo", "Normal"), (2000, 40_000), (20_000, 4000)
    counts = '`"assumed"`, negative binomial', ("assumed", FAMILIES[-1])
    series = {
        "observations": ('`"loo"`', loo, LARGE, (1_000_000, 4000)),
        "draws": ('`"loo"`', loo, LARGE, (20_000, 40_000)),
        "interval": ("`interval`", ("interval", "Normal"), MEDIUM, more_draws),
        "residuals": ("`residuals`", ("residuals", "Normal"), MEDIUM, more_data),
        "residuals-draws": ("`residuals`", ("residuals", "Normal"), MEDIUM, more_draws),
        "effects": ("a random effect for each count", ("effects",), (200, 4000), (200, 40_000)),
        "counts": (*counts, (200, 4000), MEDIUM),
        "hampel": ("`hampel`, bandwidth 7", ("hampel",), (100_000,), (1_000_000,)),
        "gp": ("a marginal GP", ("gp",), (200, 400), (400, 400)),
    }
    return {name: partial(growth, *arguments) for name, arguments in series.items()}


def tables(package):
    """Return each table's header, and by name the functions that yield the cells of its rows."""
    time, memory = "repeated call, s", "extra memory, MB"
    found = {
        "hand": (["work", time, "ratio", "first call, s", memory, "largest gap"], hand_rows()),
        "options": (["work", "compared with", time, "ratio"], option_rows()),
        "sampling": (["work", "caches", "`score` / `pm.sample`, s", "ratio"], sampling_rows()),
        "growth": (["work", "size", time, "times the row above", memory], growth_rows()),
    }
    for name in ("beta_rates", "bym", "keys"):  # These yield their own header.
        found[name] = None, {"all": partial(in_new_process, printed_cells, name)}
    if package:
        rows = {short(f): partial(against_package, str(package.resolve()), f) for f in FAMILIES}
        found["against"] = ["work", "that version / this one, s", "ratio", "largest gap"], rows
    return found


def print_table(header, rows):
    """Print each line as soon as it is measured, and return them all."""
    measured = (cells for row in rows for cells in row())
    header = header or next(measured)
    lines = [markdown_row(*header), markdown_row(*["---"] * len(header))]
    print("", *lines, sep="\n")
    for cells in measured:
        lines.append(markdown_row(*cells))
        print(lines[-1], flush=True)
    return lines


def write_table(name, lines):
    """Replace the table under this one's comment, if the page has one for this stack."""
    comment = f"<!-- {name}, PyMC {version('pymc').split('.')[0]} -->\n\n"
    table = re.compile(re.escape(comment) + r"(\|.*\n)+")
    PAGE.write_text(table.sub(lambda _: comment + "\n".join(lines) + "\n", PAGE.read_text()))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help="tables or rows, such as hand or 'options/res*'")
    parser.add_argument("--list", action="store_true", help="print the rows' names, and stop")
    parser.add_argument("--write", action="store_true", help="put whole tables in docs/speed.md")
    parser.add_argument("--against", type=Path, help="a folder with another pymc_surprisal in it")
    arguments = parser.parse_args()
    if arguments.against and not (arguments.against / "pymc_surprisal").is_dir():
        parser.error(f"{arguments.against} has no folder pymc_surprisal")
    every_table = tables(arguments.against)
    names = [f"{table}/{row}" for table, (_, rows) in every_table.items() for row in rows]
    chosen = set()
    for pattern in arguments.names or ["*"]:
        matches = {n for n in names if fnmatch(n, pattern) or n.startswith(f"{pattern}/")}
        if not matches:
            parser.error(f"no table or row is called {pattern!r}; see --list")
        chosen |= matches
    if arguments.list:
        print(*(name for name in names if name in chosen), sep="\n")
        return

    print(", ".join(f"{name} {version(name)}" for name in ("pymc", "arviz", "numpy", "scipy")))
    multiprocessing.set_forkserver_preload(["workloads"])
    os.chdir(Path(__file__).resolve().parent)  # Where the server finds that module.
    measure("loo", "Student-t", 200, 400)  # Starts the server, and compiles the package's loops.
    for table, (header, rows) in every_table.items():
        if wanted := [row for name, row in rows.items() if f"{table}/{name}" in chosen]:
            lines = print_table(header, wanted)
            if arguments.write and len(wanted) == len(rows):
                write_table(table, lines)


if __name__ == "__main__":
    main()
