import datetime as dt
import json
from decimal import Decimal

import h5netcdf
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from plots import cases

import pymc_surprisal as ps

# Across the end of summer time, when one hour comes twice.
HOURS = pd.date_range("2020-10-25", periods=4, freq="h", tz="Europe/Paris") + pd.Timedelta("1h")
LABELS = {
    "zone": HOURS,
    "zone with a gap": HOURS.as_unit("ns").where([True, False, True, True]) + pd.Timedelta(1),
    "offset": HOURS.tz_convert(dt.timezone(dt.timedelta(minutes=330))),
    "utc": HOURS.tz_convert("UTC"),
    "seconds": HOURS.tz_convert(None).as_unit("s"),
    "old dates": pd.Index(np.array(["1066", "1492", "NaT", "2500"], "datetime64[s]")),
    "durations": pd.to_timedelta([1, 2, None, 4], "h"),
    "periods": pd.PeriodIndex(["2020Q1", None, "2020Q3", "2021Q1"], freq="Q-MAR"),
    "categories": pd.CategoricalIndex(["b", "a", None, "b"], ["c", "b", "a"], ordered=True),
    "whole categories": pd.CategoricalIndex(list("baab")),
    "number categories": pd.CategoricalIndex([3, 1, 1, 2]),
    "zoned categories": pd.CategoricalIndex(HOURS),
    "bins": pd.CategoricalIndex(pd.cut([1, 5, 9, 2], 2)),
    "intervals": pd.interval_range(0, 4, closed="left"),
    "nullable": pd.Index([2**60 + 1, None, 3, 4], dtype="Int64"),
    "nullable booleans": pd.Index([True, None, False, True], dtype="boolean"),
    "booleans": pd.Index([True, False, False, True]),
    "text": pd.Index(["", "é/ü", "null", "1"]),
    "text with a gap": pd.Index(["a", None, "nan", "b\0\n"]),
    "dates": pd.Index(HOURS.date),
    "mixed": pd.Index([1, "1", Decimal("1.5"), b"\xff"]),
    "tuples": pd.Index([(1, "a"), (2, "b"), (3, "c"), (4, None)], tupleize_cols=False),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "scores.nc"


def assert_kept(scores, path):
    ps.save(scores, path)
    loaded = ps.load(path)
    # To xarray, a label that is pd.NA differs from itself. The table below has all the labels.
    comparable = scores.identical(scores.copy(deep=True))
    pairs = ((each if comparable else each.drop_vars(each.coords)) for each in (loaded, scores))
    xr.testing.assert_identical(*pairs)
    assert list(loaded.data_vars) == list(scores.data_vars)
    for name, index in scores.indexes.items():
        assert loaded.indexes[name].dtype == index.dtype
    assert ps.summary(loaded).equals(ps.summary(scores))


@pytest.mark.parametrize("role", ["index", "coordinate", "level", "selected"])
@pytest.mark.parametrize("kind", LABELS)
def test_every_kind_of_label_is_kept(path, kind, role):
    labels, scores = LABELS[kind], cases.scores_of(cases.noise(obs=4))
    if role == "level":
        index = pd.MultiIndex.from_arrays([labels, range(4)], names=["label", "n"])
        scores = scores.assign_coords(xr.Coordinates.from_pandas_multiindex(index, "obs"))
    else:
        scores = scores.assign_coords({"label" if role == "coordinate" else "obs": ("obs", labels)})
    assert_kept(scores.isel(obs=0) if role == "selected" else scores, path)


@pytest.mark.parametrize("case", [cases.awkward, cases.against_reference, cases.several])
def test_every_part_of_the_scores_is_kept(path, case):
    assert_kept(case(), path)


def test_names_and_attrs_that_netcdf_would_refuse_or_act_on_are_kept(path):
    scores = ps.hampel(pd.Series([1, 3, 2, 9, 4], name="km/h").rename_axis("a b"), bandwidth=2)
    scores = scores.assign_coords({"my label": ("a b", list("abcde"))})
    scores["km/h"].attrs = {"units": "days since 2020", "scale_factor": 2, "_FillValue": 3}
    assert_kept(scores.assign_attrs(checked=True, by=None, runs={"a": [1, (2, 3)]}), path)


def test_other_programs_can_read_and_narrow_the_file(path):
    scores = cases.zoned()
    ps.save(scores, path)
    plain = xr.load_dataset(path)
    assert (plain.indexes["time"] == scores.indexes["time"].tz_convert(None)).all()
    plain.isel(time=slice(9, 50)).to_netcdf(path)
    xr.testing.assert_identical(ps.load(path), scores.isel(time=slice(9, 50)))


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_a_plain_file_opens(path, engine):
    cases.dated().to_netcdf(path, engine=engine)
    xr.testing.assert_equal(ps.load(path), cases.dated())


def test_a_failed_save_leaves_the_old_file_and_nothing_else(path, monkeypatch):
    def fill_the_disk(_, draft, **options):
        draft.write_bytes(b"half")
        raise OSError("No space left on device")

    scores = cases.few_names()
    ps.save(scores, path)
    with pytest.raises(TypeError, match="'odd' cannot be saved: it holds a value of type object"):
        ps.save(scores.assign_coords(odd=object()), path)
    monkeypatch.setattr(xr.Dataset, "to_netcdf", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        ps.save(scores, path)
    assert list(path.parent.iterdir()) == [path]
    xr.testing.assert_identical(ps.load(path), scores)


def test_a_link_and_the_permissions_stay(path):
    path.touch(0o600)
    (link := path.with_name("link.nc")).symlink_to(path)
    ps.save(cases.scalar(), link)
    assert link.is_symlink()
    assert path.stat().st_mode & 0o777 == 0o600
    assert ps.load(path)["y"] == 3.5


def test_bad_paths_and_files_are_refused(path):
    with pytest.raises(FileNotFoundError, match="no folder"):
        ps.save(cases.scalar(), path / "scores.nc")
    with pytest.raises(IsADirectoryError):
        ps.save(cases.scalar(), path.parent)
    with pytest.raises(FileNotFoundError):
        ps.load(path)
    xr.Dataset({"a": 1}).to_netcdf(path)
    with pytest.raises(ValueError, match="not a result of score"):
        ps.load(path)
    for content in (path.read_bytes()[:200], b"a,b\n1,2\n", b""):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="is damaged"):
            ps.load(path)


@pytest.mark.parametrize("unit", ["s", "us", "ns"])
def test_dates_over_three_centuries_are_kept(path, unit):
    dates = np.array(["1720", "1800", "1900", "2020"], f"M8[{unit}]") + np.arange(4)
    assert_kept(cases.scores_of(cases.noise(obs=4)).assign_coords(label=("obs", dates)), path)


@pytest.mark.parametrize(
    ("labels", "reason"),
    [
        (np.zeros(4, [("a", "i4")]), "cannot be saved"),
        (np.array(list("abcd"), np.dtypes.StringDType()), "could not be read again"),
        (np.array(list("abcd"), "U12000000"), "far more memory"),
    ],
)
def test_what_could_not_be_loaded_is_not_saved(path, labels, reason):
    scores = cases.scores_of(cases.noise(obs=4))
    with pytest.raises((TypeError, ValueError), match=reason):
        ps.save(scores.assign_attrs(labels=labels), path)
    assert not list(path.parent.iterdir())


def note_with(attrs="{}", dtype='{"numpy dtype": ["float64"]}', form="plain"):
    items = f'{{"tuple": ["form", "{form}"]}}, {{"tuple": ["dtype", {dtype}]}}'
    attrs = '{"dict": []}' if attrs == "{}" else f'{{"dict": [{{"tuple": ["a", {attrs}]}}]}}'
    return f'{{"dict": [{items}, {{"tuple": ["attrs", {attrs}]}}]}}'


WIDE = '{"numpy dtype": ["<U500000000"]}'
DAMAGED_NOTES = {
    "deep": "[" * 10**5,
    "cut off": note_with()[:-9],
    "a number": 3,
    "a list": "[]",
    "unknown form": note_with(form="other"),
    "unknown type": note_with('{"eval": ["1"]}'),
    "wrong parts": note_with('{"decimal": ["one"]}'),
    "wide dtype": note_with(dtype=WIDE),
    "wide dtype as text": note_with(dtype='"<U500000000"'),
    "dtype with a shape": note_with(dtype='{"numpy dtype": ["(200000000,)f8"]}'),
    "wide array": note_with(f'{{"array": [["a"], {WIDE}]}}'),
    "wide index": note_with(f'{{"index": [["a"], {WIDE}]}}'),
    "many arrays": note_with(
        "[" + ", ".join(['{"array": [[""], {"numpy dtype": ["<U10000000"]}]}'] * 500) + "]"
    ),
}


@pytest.mark.parametrize("kind", DAMAGED_NOTES)
def test_a_damaged_or_oversized_note_is_refused(path, kind):
    ps.save(cases.scalar(), path)
    with h5netcdf.File(path, "r+") as file:
        file["y"].attrs["surprisal_encoding"] = note_with()
    assert ps.load(path)["y"] == 3.5
    with h5netcdf.File(path, "r+") as file:
        file["y"].attrs["surprisal_encoding"] = DAMAGED_NOTES[kind]
    with pytest.raises(ValueError, match="is damaged"):
        ps.load(path)


def test_an_array_that_the_file_only_declares_is_refused(path):
    ps.save(cases.scalar(), path)
    with h5netcdf.File(path, "r+") as file:
        file.dimensions["long"] = 10**11
        file.create_variable("hollow", ["long"], float, chunks=(1024,))
    with pytest.raises(ValueError, match="is damaged"):
        ps.load(path)


@pytest.mark.parametrize(
    "change",
    [
        {"variables": 3},
        {"variables": []},
        {"cutoff": None},
        {"by": [[]]},
        {"extras": {"y": 1}},
        None,
    ],
)
def test_damaged_settings_are_refused(path, change):
    scores = cases.scalar()
    record = json.loads(scores.attrs["surprisal_settings"])
    text = "[" * 10**5 if change is None else json.dumps(record | change)
    scores.assign_attrs(surprisal_settings=text).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(ValueError, match="is damaged"):
        ps.load(path)
