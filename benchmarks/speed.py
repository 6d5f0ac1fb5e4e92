"""Time pymc_surprisal beside the route by hand, and print the tables of docs/speed.md.

Each side of each row runs in a process of its own. Name sections to run only those.
"""

import pickle
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import dataclass
from os import environ
from pathlib import Path

import numpy as np
import psutil
from reporting import print_header, print_row

FAMILIES = ["Normal", "Student-t", "Poisson", "Bernoulli", "negative binomial"]


@dataclass
class Measured:
    first: float
    repeated: float
    megabytes: float
    values: np.ndarray


def measure(task, *arguments):
    """Run one of ``workloads.TASKS`` in a new process."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "exchange")
        path.write_bytes(pickle.dumps((task, arguments)))
        # Our first call pays for compiling its loops. PyTensor's cache is left as it is.
        cold = {} if task.endswith("by hand") else {"NUMBA_CACHE_DIR": folder}
        subprocess.run([sys.executable, __file__, "--child", path], check=True, env=environ | cold)
        return Measured(*pickle.loads(path.read_bytes()))


def child(path):
    warnings.simplefilter("ignore")
    from workloads import TASKS

    task, arguments = pickle.loads(path.read_bytes())
    call, times = TASKS[task](*arguments), []
    before = psutil.Process().memory_info().rss
    while len(times) < 2 or (sum(times) < 8 and len(times) < 6):
        start = time.perf_counter()
        values = np.asarray(call())
        times.append(time.perf_counter() - start)
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    result = times[0], float(np.median(times[1:])), (peak - before) / 1e6, values
    path.write_bytes(pickle.dumps(result))


def compare(title, task, *arguments, tolerance):
    hand, ours = measure(f"{task} by hand", *arguments), measure(task, *arguments)
    difference = np.abs(hand.values - ours.values).max()
    if not difference <= tolerance:
        raise SystemExit(f"{title}: the two routes differ by {difference:g}")
    print_row(
        title,
        f"{hand.repeated:.2f} / {ours.repeated:.2f}",
        f"**{hand.repeated / ours.repeated:.1f}x**",
        f"{hand.first:.2f} / {ours.first:.2f}",
        f"{hand.megabytes:,.0f} / {ours.megabytes:,.0f}",
        f"{difference:.0e}",
    )


def against_the_hand_route():
    print_header(
        "work", "repeated call, s", "ratio", "first call, s", "extra memory, MB", "largest gap"
    )
    # With 4,000 draws ArviZ 1.x smooths one draw fewer than we do.
    for family in FAMILIES:
        compare(f'`"loo"`, {family}', "loo", family, 20_000, 4000, tolerance=1e-3)
    compare('`"predictive"`, Normal', "predictive", "Normal", 20_000, 4000, tolerance=1e-9)
    measure("loo by hand", "Normal", 200, 4000)  # Fills PyTensor's cache, in that route's favour.
    compare('`"loo"`, 200 observations', "loo", "Normal", 200, 4000, tolerance=1e-3)
    # SciPy's optimiser stops earlier than ours.
    compare("GPD, 10 million surprisals", "gpd", 1, 10**7, tolerance=1e-4)
    compare("GPD, 1,000 groups of 1,000", "gpd", 1000, 1000, tolerance=1e-4)


def growth():
    print_header("work", "size", "repeated call, s", "times the row above", "extra memory, MB")
    series = [
        ('`"loo"`', "loo", ["Normal"], [(20_000, 4000), (200_000, 4000), (1_000_000, 4000)]),
        ('`"loo"`', "loo", ["Normal"], [(20_000, 4000), (20_000, 40_000)]),
        ("`interval`", "interval", ["Normal"], [(2000, 4000), (2000, 40_000)]),
        ("own effects", "own effects", [], [(200, 4000), (200, 40_000)]),
        ('`"assumed"`, negative binomial', "assumed", [FAMILIES[-1]], [(200, 4000), (2000, 4000)]),
        ("`hampel`, bandwidth 7", "hampel", [], [(100_000,), (1_000_000,)]),
        ("marginal GP", "gp", [], [(250, 400), (500, 400)]),
    ]
    for title, task, arguments, sizes in series:
        above = None
        for size in sizes:
            ours = measure(task, *arguments, *size)
            ratio = f"{ours.repeated / above:.1f}" if above else ""
            shape = " x ".join(f"{length:,}" for length in size)
            print_row(
                "" if above else title,
                shape,
                f"{ours.repeated:.2f}",
                ratio,
                f"{ours.megabytes:,.0f}",
            )
            above = ours.repeated


def options():
    print_header("work", "compared with", "repeated call, s", "ratio", "first call, s")
    size, own = (2000, 4000), ("own effects", 2000, 4000)
    pairs = [
        (f"{title}, {family}", '`"loo"` alone', (task, family, *size), ("loo", family, *size))
        for title, task in (('`"assumed"`', "assumed"), ("`standardize`", "standardize"))
        for family in FAMILIES[:2]
    ]
    pairs += [
        ("`interval`", '`"assumed"`', ("interval", "Normal", *size), ("assumed", "Normal", *size)),
        *(
            (f"150 {law} rows", "their surprisals", ("rows", law, 150), ("rows alone", law, 150))
            for law in ("MvNormal", "MvStudentT")
        ),
        ("own effects, Poisson", "leaving them in", own, ("own effects left in", *size)),
        ("marginal GP, one core", "two cores", ("gp on one core", 300, 400), ("gp", 300, 400)),
    ]
    for title, other, *tasks in pairs:
        ours, base = (measure(*task) for task in tasks)
        print_row(
            title,
            other,
            f"{ours.repeated:.2f} / {base.repeated:.2f}",
            f"**{ours.repeated / base.repeated:.1f}**",
            f"{ours.first:.2f} / {base.first:.2f}",
        )


SECTIONS = {"hand": against_the_hand_route, "options": options, "growth": growth}

if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        child(Path(sys.argv[2]))
    else:
        from importlib.metadata import version

        print(", ".join(f"{name} {version(name)}" for name in ("pymc", "arviz", "numpy", "scipy")))
        for section in sys.argv[1:] or SECTIONS:
            SECTIONS[section]()
