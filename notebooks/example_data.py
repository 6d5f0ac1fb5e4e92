"""The data sets of the notebooks, from the R package weird and the Numenta Anomaly Benchmark."""

import os
from pathlib import Path

import pandas as pd
import pooch
import rdata

BASE_URL = (
    "https://raw.githubusercontent.com/robjhyndman/weird/"
    "b429b2aaa66337e454ecbf37920d4ccc56dee070/data/"
)
TAXI_URL = (
    "https://raw.githubusercontent.com/numenta/NAB/"
    "ea702d75cc2258d9d7dd35ca8e5e2539d71f3140/data/realKnownCause/nyc_taxi.csv"
)
SHA256 = {
    "nyc_taxi": "d8fa6f7f0734bf5c8be12c52a94e20a82664c397d9dec4449156bd453d32856d",
    "cricket_batting": "d2544d692eb4438f9a82b152dda4e714656dd14b45746bde3a9a4ea005f2594e",
    "fr_mortality": "d4fb538f30f00d60aa461c88c49926db8a3ef85275f8e0d787210f23a7d98349",
    "oldfaithful": "d188cd9de97d79c78d44d58814a03685db65edbb75f5d3764b387303d80411da",
}
FOLDER_VARIABLE = "PYMC_SURPRISAL_DATA"

# rdata warns about each R class that it has no constructor for.
_CONSTRUCTORS = {
    **rdata.conversion.DEFAULT_CLASS_MAP,
    "tbl_df": rdata.conversion.DEFAULT_CLASS_MAP["data.frame"],
    "POSIXct": lambda seconds, attrs: pd.to_datetime(seconds, unit="s"),
}


def load(name: str) -> pd.DataFrame:
    """Read one of the data sets in ``SHA256``. Times are in UTC, or for taxis in local time."""
    if name == "nyc_taxi":
        return pd.read_csv(fetch(name), parse_dates=["timestamp"])
    frame = rdata.read_rda(fetch(name), constructor_dict=_CONSTRUCTORS)[name]
    return frame.rename(columns=str).reset_index(drop=True)


def fetch(name: str) -> Path:
    """Return the path of a data set's file, with its hash checked.

    The file is downloaded once into the user's cache, unless the environment variable
    ``PYMC_SURPRISAL_DATA`` names a folder that holds it.
    """
    if name not in SHA256:
        raise ValueError(f"There is no data set {name!r}. Choose from {', '.join(SHA256)}.")
    url = TAXI_URL if name == "nyc_taxi" else f"{BASE_URL}{name}.rda"
    file_name = url.rpartition("/")[2]
    folder = os.environ.get(FOLDER_VARIABLE)
    if not folder:
        # pooch would print the cache's path into the notebook's output.
        pooch.get_logger().setLevel("WARNING")
        cache = pooch.os_cache("pymc_surprisal")
        return Path(pooch.retrieve(url, SHA256[name], fname=file_name, path=cache))

    path = Path(folder).expanduser() / file_name
    remedy = f"Put {url} there, or unset {FOLDER_VARIABLE} to have it downloaded."
    if not path.is_file():
        raise FileNotFoundError(f"{path} does not exist. {remedy}")
    if pooch.file_hash(str(path)) != SHA256[name]:
        raise ValueError(f"{path} does not have the expected SHA256 hash. {remedy}")
    return path
