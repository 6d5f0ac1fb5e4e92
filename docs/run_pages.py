"""Run the code of the manual's pages that have examples, and renew the output and pictures there.

A page that imports the package is run from top to bottom. Other pages have only fragments.
A Python block may be followed by a text block, for what it prints, and by a picture of its figure.
"""

import argparse
import io
import re
import warnings
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
from PIL import Image

import pymc_surprisal as ps

FOLDER = Path(__file__).resolve().parent
PAGES = sorted(
    page.name for page in FOLDER.glob("*.md") if "\nimport pymc_surprisal" in page.read_text()
)
EXAMPLE = re.compile(
    r"```python\n(?P<code>.*?)```\n"
    r"(?:\n```text\n(?P<output>.*?)```\n)?"
    r"(?:\n!\[[^]]*\]\((?P<picture>[^)]+)\)\n)?",
    re.DOTALL,
)


def save_figure(path):
    """Save the current figure with a palette, which makes the file a third of the size."""
    plt.gcf().savefig(picture := io.BytesIO(), dpi=90)
    Image.open(picture).convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE).save(
        path, optimize=True
    )


def run(example, namespace, save):
    """Return the example with its new output."""
    # Redirecting all output would take in the progress bars.
    namespace["print"] = partial(print, file=(printed := io.StringIO()))
    exec(example["code"], namespace)
    if example["picture"] and save:
        save_figure(FOLDER / example["picture"])
    plt.close("all")
    if example["output"] is None:
        return example[0]
    start, end = (place - example.start() for place in example.span("output"))
    lines = (line.rstrip() + "\n" for line in printed.getvalue().strip("\n").splitlines())
    return example[0][:start] + "".join(lines) + example[0][end:]


def renew(path, save):
    """Run a page's examples in one namespace, and write back what they print."""
    namespace = {}
    text = EXAMPLE.sub(lambda example: run(example, namespace, save), path.read_text())
    if save:
        path.write_text(text)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("pages", nargs="*", default=PAGES)
    parser.add_argument("--check", action="store_true", help="run the code, and save nothing")
    arguments = parser.parse_args()
    plt.switch_backend("agg")
    pd.set_option("display.width", 200, "display.max_columns", 20, "display.precision", 3)
    # The pages show no warnings, so there must be none.
    warnings.simplefilter("error", ps.SurprisalWarning)
    for page in arguments.pages:
        renew(FOLDER / page, not arguments.check)
