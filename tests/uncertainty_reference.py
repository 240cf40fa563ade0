"""The simulated tables of reference/uncertainty.R, and what R found in them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import tablecombine as tc

R = json.loads((Path(__file__).parent / "reference" / "uncertainty.json").read_text())
SMALL, AGES, SURFACE, COUNTIES = (pd.DataFrame(R["tables"][name]) for name in ("small", "ages", "surface", "counties"))
FORMULA = "sex + region + band"
SMALL_DIMENSIONS = {name: list(SMALL[name].unique()) for name in ("sex", "region", "band", "part")}


def small(*sources, **options):
    """An analysis of `SMALL`: by default, one table of rates."""
    sources = sources or [tc.Source(SMALL, "deaths", exposure="size")]
    return tc.Analysis(list(sources), SMALL_DIMENSIONS, **{"formula": FORMULA} | options)


def parts(kind="exposure", one=None, two=None):
    """The two halves of `SMALL` as separate studies, each with its own keys."""
    return [
        tc.Source(SMALL[SMALL["part"] == part], "deaths", name=part, study=part, **{kind: "size"}, **keys or {})
        for part, keys in (("one", one), ("two", two))
    ]


def assert_coefficients(fit, wanted, tolerance=1e-6):
    found = fit.coefficients
    np.testing.assert_allclose(found["estimate"], wanted["estimate"], atol=tolerance)
    np.testing.assert_allclose(found["se"], wanted["se"], rtol=tolerance)


def on_link_scale(fit, table):
    """η and its standard error for each row of a table."""
    by = [name for name in ("sex", "county", "district", "age", "year") if name in table]
    rows = table[by].astype(str).merge(fit.predict(by))
    value, se = rows["estimate"].to_numpy(), rows["se"].to_numpy()
    if rows["measure"][0] == "probability":
        return np.log(value / (1 - value)), se / value / (1 - value)
    return np.log(value), se / value


def assert_curve(fit, table, wanted, tolerance=1e-4):
    """Estimates agree to this share of a standard error, and the errors to this share of themselves."""
    eta, se = on_link_scale(fit, table)
    assert np.abs((eta - wanted["eta"]) / se).max() < tolerance
    np.testing.assert_allclose(se, wanted["se"], rtol=tolerance)
