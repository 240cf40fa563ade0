"""A small study with a population array, as a long table and as HDF5."""

import h5py
import numpy as np
import pandas as pd

import tablecombine as tc

FORMULA = "sex * poly(age, 2) + county + state:poly(year, 1)"
DIMENSIONS = {"county": "category", "age": "interval", "sex": ["male", "female"], "year": "interval"}


def write_array(path, values, labels, name="people", **options):
    with h5py.File(path, "w") as file:
        array = file.create_dataset(name, data=values, **options)
        for axis, (dimension, own) in enumerate(labels.items()):
            file[dimension] = np.array(own, dtype=h5py.string_dtype() if isinstance(own[0], str) else None)
            file[dimension].make_scale()
            array.dims[axis].attach_scale(file[dimension])
    return path


def long_table(values, labels):
    index = pd.MultiIndex.from_product(list(labels.values()), names=list(labels))
    return pd.DataFrame({"people": np.ravel(values)}, index=index).reset_index()


class Study:
    """Deaths by age, sex and year; by state, five-year age and year; and by county and sex."""

    def __init__(self, counties=12, ages=10, years=4, seed=0):
        rng = np.random.default_rng(seed)
        self.labels = {
            "county": [f"c{i}" for i in range(counties)],
            "age": list(range(40, 40 + ages)),
            "sex": ["male", "female"],
            "year": list(range(2010, 2010 + years)),
        }
        self.people = rng.integers(500, 5000, (counties, ages, 2, years)).astype(float)
        self.lookup = pd.DataFrame({"county": self.labels["county"], "state": [f"s{i % 3}" for i in range(counties)]})
        cells = long_table(self.people, self.labels).merge(self.lookup)
        effects = np.repeat(rng.normal(0, 0.2, counties), len(cells) // counties)
        eta = -4 + (cells["age"] - 40) / ages + 0.3 * (cells["sex"] == "male") + effects
        cells["deaths"] = rng.poisson(cells["people"] * np.exp(eta))
        banded = cells.assign(age=(low := cells["age"] // 5 * 5).astype(str) + "-" + (low + 4).astype(str))
        margins = {"national": (cells, ["age", "sex", "year"]), "states": (banded, ["state", "age", "year"])}
        margins["counties"] = (cells, ["county", "sex"])
        self.tables = {
            name: table.groupby(by, sort=False)[["deaths", "people"]].sum().reset_index()
            for name, (table, by) in margins.items()
        }

    def frame(self):
        return tc.Population(long_table(self.people, self.labels), "people")

    def array(self, path):
        return tc.Population(write_array(path, self.people, self.labels), "people")

    def analysis(self, *populations, shared=True, source=None, **options):
        sources = [
            tc.Source(
                table if source else table.drop(columns="people"),
                "deaths",
                name=name,
                study="all" if shared else name,
                **(source or {}),
            )
            for name, table in self.tables.items()
        ]
        options = {"formula": FORMULA, "dimensions": DIMENSIONS} | options
        return tc.Analysis(sources, lookups=[tc.Lookup(self.lookup)], populations=list(populations), **options)

    def write(self, folder, formula=FORMULA):
        """An analysis file with its tables."""
        self.array(folder / "population.h5")
        self.lookup.to_csv(folder / "lookup.csv", index=False)
        text = '[dimensions]\ncounty = "category"\nage = "interval"\nsex = ["male", "female"]\nyear = "interval"\n'
        text += '[[lookup]]\nfile = "lookup.csv"\n[[population]]\nfile = "population.h5"\ncount = "people"\n'
        for name, table in self.tables.items():
            table.drop(columns="people").to_csv(folder / f"{name}.csv", index=False)
            text += f'[[source]]\nfile = "{name}.csv"\ncount = "deaths"\nstudy = "all"\n'
        (folder / "analysis.toml").write_text(f'{text}[model]\nformula = "{formula}"\n')
        return folder / "analysis.toml"


def assert_same_fit(fit, expected, by=("state", "age")):
    assert fit.converged and expected.converged
    assert [caution.code for caution in fit.warnings] == [caution.code for caution in expected.warnings]
    np.testing.assert_allclose(fit.deviance, expected.deviance, rtol=1e-8)
    pd.testing.assert_frame_equal(
        *(each.coefficients.drop(columns=["chi2", "p"]) for each in (fit, expected)), rtol=0, atol=1e-8
    )
    for measure in (None, "count"):
        tables = (each.predict(list(by), measure=measure) for each in (fit, expected))
        pd.testing.assert_frame_equal(*tables, rtol=1e-8, atol=0)
