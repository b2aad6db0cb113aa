"""A table parses to the same values after a round trip through a file, or the user is warned."""

import io
import unicodedata

import numpy as np
import pandas as pd
import polars as pl
import pytest

from mapie_uacqr import UACQRWarning
from mapie_uacqr.data.column_types.categories import Categories
from mapie_uacqr.data.column_types.inference import infer_column_type
from mapie_uacqr.data.column_types.numbers import Number
from mapie_uacqr.data.tables.reader import TableReader
from tests.helpers import generator, no_warnings

RNG = generator(0)
WHEN = pd.Series(pd.Timestamp("2023-01-01") + pd.to_timedelta(RNG.integers(0, 9000, 200), "h"))
TABLE = pd.DataFrame(
    {
        "store": RNG.choice(["007", "12", "730"], 200),
        "city": RNG.choice(["Lyon", "Orléans", "NA"], 200),
        "area": RNG.uniform(-900, 40_000, 200).round(2),
        "open": RNG.random(200) < 0.5,
        "sold": WHEN,
        "wait": pd.to_timedelta(RNG.integers(1, 90, 200), "h"),
    }
)


def read(batch, fitted_on=TABLE):
    reader = TableReader.fit(fitted_on, strict=True)
    reader.parse_and_warn(batch)
    numbers, codes = reader.read(batch)
    return np.column_stack([numbers, *codes])


def german(number):
    return f"{number:,.2f} €".translate(str.maketrans(".,", ",."))


FORMATS = {
    "thousands": ("area", TABLE.area.map("{:,.2f}".format)),
    "decimal comma": ("area", TABLE.area.map(german)),
    "accounting": ("area", TABLE.area.map(lambda v: f"(${-v:,.2f})" if v < 0 else f" ${v:,.2f}")),
    "thin spaces": ("area", TABLE.area.map(lambda v: f"{v:,.2f}".replace(",", "\u202f"))),
    "percent": ("area", TABLE.area.map(lambda v: f"{100 * v:.0f}%")),
    "boolean words": ("open", TABLE.open.map({True: "TRUE", False: "false"})),
    "yes and no": ("open", TABLE.open.map({True: "Yes", False: "No"})),
    "iso": ("sold", WHEN.astype(str)),
    "named month": ("sold", WHEN.dt.strftime("%d %B %Y %I:%M %p")),
    "date objects": ("sold", WHEN.astype(object)),
    "another unit": ("sold", WHEN.dt.as_unit("s")),
    "duration as text": ("wait", TABLE.wait.astype(str)),
    "duration in iso": ("wait", TABLE.wait.map(pd.Timedelta.isoformat)),
    "categories": ("city", TABLE.city.astype("category")),
    "padding and decomposed": (
        "city",
        TABLE.city.map(lambda c: unicodedata.normalize("NFD", f" {c}\xa0")),
    ),
}
LATER = {
    **FORMATS,
    "categories as integers": ("store", TABLE.store.astype(int)),
    "categories as floats": ("store", TABLE.store.astype(float)),
    "upper case": ("city", TABLE.city.str.upper()),
    "wrong code page": ("city", TABLE.city.map(lambda c: c.encode().decode("cp1252"))),
    "milliseconds": ("sold", WHEN.dt.as_unit("ms").astype("int64")),
    "seconds": ("sold", WHEN.dt.as_unit("s").astype("int64")),
    "spreadsheet days": ("sold", (WHEN - pd.Timestamp("1899-12-30")) / pd.Timedelta("1D")),
    "utc": ("sold", WHEN.dt.tz_localize("UTC")),
}
FROM_THE_START = {
    **FORMATS,
    "day first": ("sold", WHEN.dt.strftime("%d/%m/%Y %H:%M")),
    "month first": ("sold", WHEN.dt.strftime("%m/%d/%y %H:%M")),
}


@pytest.mark.parametrize("name", LATER)
def test_a_column_whose_format_changes_after_fit_parses_to_the_same_values(name):
    with no_warnings():
        np.testing.assert_allclose(
            read(TABLE.assign(**dict([LATER[name]]))), read(TABLE), rtol=1e-14
        )


@pytest.mark.parametrize("name", FROM_THE_START)
def test_a_text_column_parses_like_the_typed_one_in_a_batch_or_row_by_row(name):
    text = TABLE.assign(**dict([FROM_THE_START[name]]))
    with no_warnings():
        np.testing.assert_allclose(read(text, text), read(TABLE), rtol=1e-14)
        reader = TableReader.fit(text, strict=True)
        alone = [reader.read(text[row : row + 1])[0][0] for row in range(15)]
    np.testing.assert_array_equal(alone, reader.read(text)[0][:15])


def test_round_trips_through_csv_json_and_numpy_keep_the_values():
    trips = [
        pd.read_csv(io.StringIO(TABLE.to_csv(index=False))),
        pd.read_csv(io.StringIO(TABLE.to_csv(index=False, sep=";", decimal=",")), sep=";"),
        pd.read_json(io.StringIO(TABLE.to_json(date_format="iso"))),
        pl.read_csv(io.StringIO(TABLE.to_csv(index=False)), try_parse_dates=True),
        TABLE.to_numpy(),
    ]
    for table in trips:
        with no_warnings():
            np.testing.assert_allclose(read(table), read(TABLE), rtol=1e-12)


def test_date_features_do_not_depend_on_the_time_zone():
    zoned = pd.DataFrame({"t": WHEN.dt.tz_localize("UTC").dt.tz_convert("Europe/Paris")})
    expected = [
        WHEN.map(pd.Timestamp.timestamp),
        WHEN.dt.day_of_year - 1,
        WHEN.dt.day_of_week,
        WHEN.dt.hour,
    ]
    for later in (zoned, zoned.astype(str), zoned.assign(t=zoned.t.dt.tz_convert("Asia/Tokyo"))):
        np.testing.assert_array_equal(read(later, zoned).T, expected)
    with pytest.warns(UACQRWarning, match="'t' has a time zone"):
        read(zoned.assign(t=zoned.t.dt.tz_localize(None)), zoned)


@pytest.mark.parametrize("mark", ["?", "-", "#DIV/0!", "n/a", " "])
@pytest.mark.parametrize("name", ["area", "sold", "count"])
def test_missing_value_markers_parse_as_nan(mark, name):
    column, gaps = TABLE.assign(count=np.arange(200) % 4)[name], np.arange(200) % 9 == 0
    clean, text = column.mask(gaps).to_frame(), column.astype(str).mask(gaps, mark).to_frame()
    with no_warnings():
        np.testing.assert_array_equal(read(text, text), read(clean, clean))


@pytest.mark.parametrize(
    ("name", "values", "message"),
    [
        ("sold", "03/02/2024", "day or the month"),
        ("sold", "soon", "'soon' is not one"),
        ("sold", 17, "'17' is not one"),
        ("area", "1,234", "decimals or thousands"),
        ("area", "12 m2", "'12 m2' is not one"),
        ("wait", 3600, "no unit"),
        ("city", "Paris", "mostly categories.*'Paris'"),
    ],
)
def test_ambiguous_or_unreadable_cells_warn(name, values, message):
    with pytest.warns(UACQRWarning, match=f"Column '{name}'.*{message}"):
        read(TABLE[:3].assign(**{name: values}))


def test_categories_that_differ_only_in_case_stay_distinct():
    grades = pd.DataFrame({"grade": ["ab", "AB"] * 20})
    assert len(np.unique(read(grades, grades))) == 2
    with pytest.warns(UACQRWarning, match="could be any of"):
        read(pd.DataFrame({"grade": ["Ab"]}), grades)


def test_new_identifiers_and_a_few_new_categories_do_not_warn():
    table = TABLE.assign(key=[f"k{i}" for i in range(200)], note=np.nan)
    later = table.assign(
        key=table.key + "x", city=table.city.mask(table.open & (table.area < 9000), "Nice")
    )
    with no_warnings():
        read(later.assign(note=["late", *[None] * 199]), table)
    with pytest.warns(UACQRWarning, match="'note' was empty"):
        read(table.assign(note="late"), table)


def test_infinity_is_an_error_only_where_no_other_model_reads_the_table():
    infinite = TABLE.assign(area=np.inf)
    with pytest.raises(ValueError, match="'area' of X contains infinity"):
        read(infinite)
    assert np.isnan(TableReader.fit(TABLE, strict=False).read(infinite)[0]).any()


@pytest.mark.parametrize("category", ["Orleans", "Orl\ufffdans", "Lyon."])
def test_one_misspelled_category_among_correct_ones_warns(category):
    with pytest.warns(UACQRWarning, match="'city'.*misspelled or wrongly decoded"):
        read(TABLE.assign(city=[category, *TABLE.city[1:]]))


@pytest.mark.parametrize(
    ("values", "column_type"), [("FN", Categories), ("TY", Categories), ("FT", Number)]
)
def test_only_a_pair_of_true_and_false_is_read_as_booleans(values, column_type):
    assert type(infer_column_type(pd.Series(list(values) * 9))) is column_type
