"""What the scripts share: their random streams, and how they print tables."""

import argparse
import zlib

import numpy as np

SEED = 31415  # no constant of the package was tuned on it


def generator(*cell):
    """Each cell has its own stream, so a table does not depend on which others are run."""
    return np.random.default_rng([SEED, zlib.crc32(repr(cell).encode())])


def percent(values):
    return f"{100 * np.mean(values):.1f}"


def markdown_row(*cells):
    return "| " + " | ".join(cells) + " |"


def print_row(*cells):
    print(markdown_row(*cells), flush=True)


def print_header(*cells):
    print()
    print_row(*cells)
    print_row(*["---"] * len(cells))


def print_tables(description, functions, runs):
    """Run those of the functions that the command line names, or else all."""
    tables = {each.__name__: each for each in functions}
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("tables", nargs="*", metavar="table", help=f"any of {', '.join(tables)}")
    parser.add_argument("--runs", type=int, default=runs, help="samples in the largest cells")
    arguments = parser.parse_args()
    if unknown := set(arguments.tables) - set(tables):
        parser.error(f"unknown tables {sorted(unknown)}; choose from {list(tables)}")
    for name in arguments.tables or tables:
        print(f"\n{name}: {tables[name].__doc__}")
        tables[name](arguments.runs)
