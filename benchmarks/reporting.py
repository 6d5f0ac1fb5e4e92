"""What the calibration scripts share: their random streams, and how they print a table."""

import zlib

import numpy as np

SEED = 31415  # no constant of the package was tuned on it


def generator(*cell):
    """Each cell has its own stream, so a table does not depend on which others are run."""
    return np.random.default_rng([SEED, zlib.crc32(repr(cell).encode())])


def percent(values):
    return f"{100 * np.mean(values):.1f}"


def print_row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def print_header(*cells):
    print()
    print_row(*cells)
    print_row(*["---"] * len(cells))
