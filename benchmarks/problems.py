"""The catalogue of seeded problems. Each function's first argument sets its size."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from benchmarks.arrays import Basis, Key, Problem, Table, Term, bands, category, interval, margin, poly, spread, width

SEXES = ("male", "female")


def _states(county: Key, rng: np.random.Generator) -> Key:
    """Forty states of unequal size, or fewer if there are few counties."""
    count = max(2, min(40, len(county) // 2))
    shares = rng.gamma(2.0, size=count)
    sizes = 1 + rng.multinomial(len(county) - count, shares / shares.sum())
    return Key("state", county.axis, category("state", 0, count).labels, np.repeat(np.arange(count), sizes))


def _log_mortality(age: np.ndarray) -> np.ndarray:
    """By age and sex: infant deaths, a hump of young adults' accidents, and Gompertz's rise."""
    age = age[:, None]
    hump = np.array([8e-4, 2e-4]) * np.exp(-(((age - 23) / 8) ** 2))
    return np.log(6e-3 * np.exp(-2.5 * age) + 1.2e-4 + hump + np.array([5e-5, 2.6e-5]) * np.exp(0.091 * age))


def _people(shape: Sequence[int], rng: np.random.Generator, age: np.ndarray, race: bool = False) -> np.ndarray:
    """Person-years by place, age, sex, (race) and year. No product of margins gives them: each cell has noise."""
    places, years = shape[0], shape[-1]
    sizes = np.clip(rng.lognormal(10.2, 1.4, places), 1000, 1e7)
    pyramid = np.exp(-((age / 82) ** 6) + rng.normal(0, 0.5, (places, 1)) * (age - 40) / 50)
    pyramid *= (sizes / pyramid.sum(axis=1) / 2)[:, None]
    growth = np.exp(rng.normal(0.003, 0.01, (places, 1)) * np.arange(years))
    within = (rng.dirichlet([8, 1.5, 1.5, 1], places)[:, :, None] * growth[:, None, :]) if race else growth
    people = rng.gamma(25.0, 1 / 25.0, shape)
    people *= pyramid.reshape(places, len(age), *[1] * (len(shape) - 2))
    people *= within[:, None, None]
    return people


def _expected(population: np.ndarray, effects: Sequence[np.ndarray]) -> np.ndarray:
    cells = population.copy()
    for effect in effects:
        cells *= np.exp(effect)
    return cells


def _effects(
    terms: Sequence[Term], sds: Sequence[float], shape: Sequence[int], rng: np.random.Generator
) -> list[np.ndarray]:
    return [spread(term, rng.normal(0, sd, width(term)), shape) for term, sd in zip(terms, sds, strict=True)]


def _drawn(
    expected: np.ndarray, margins: Mapping[str, tuple[Key, ...]], rng: np.random.Generator, shared: bool = False
) -> tuple[Table, ...]:
    """Each table as a study of its own, or all as margins of one draw."""
    if shared:
        events = rng.poisson(expected)
        return tuple(Table(name, keys, margin(events, keys), "all") for name, keys in margins.items())
    return tuple(Table(name, keys, rng.poisson(margin(expected, keys)), name) for name, keys in margins.items())


def county(counties: int = 1200, shared: bool = False, seed: int = 1) -> Problem:
    """County × age (100) × sex × race (4) × year (10), seen by national, state and county tables. Rank C + 248."""
    rng = np.random.default_rng(seed)
    place, age, sex, race, year = dimensions = (
        category("county", 0, counties),
        interval("age", 1, range(101)),
        category("sex", 2, SEXES),
        category("race", 3, 4),
        interval("year", 4, range(2010, 2021)),
    )
    shape, state = tuple(map(len, dimensions)), _states(place, rng)
    population = _people(shape, rng, np.arange(100.0), race=True)
    terms = ((age, sex), (place,), (race,), (poly(age, 2), race), (state, poly(year, 1)))
    curve = spread(terms[0], _log_mortality(np.arange(100.0)), shape)
    trend = spread((poly(year, 1),), np.array([-0.03]), shape)
    expected = _expected(population, [curve + trend, *_effects(terms[1:], (0.15, 0.2, 0.06, 0.02), shape, rng)])
    margins = {
        "national": (age, sex, race, year),
        "states": (state, bands(age, range(0, 101, 5)), sex, year),
        "counties": (place, bands(age, range(0, 101, 25)), year),
    }
    formula = "age*sex + county + race*poly(age, 2) + state:poly(year, 1)"
    return Problem(dimensions, _drawn(expected, margins, rng, shared), formula, terms, population, (state,))


def many_levels(counties: int = 30_000, shared: bool = False, seed: int = 2) -> Problem:
    """County × five-year age (20) × sex × year (5), seen by national, state and county tables."""
    rng = np.random.default_rng(seed)
    place, age, sex, year = dimensions = (
        category("county", 0, counties),
        interval("age", 1, range(0, 101, 5)),
        category("sex", 2, SEXES),
        interval("year", 3, range(2015, 2021)),
    )
    shape, state, ages = tuple(map(len, dimensions)), _states(place, rng), np.arange(2.0, 100, 5)
    population = _people(shape, rng, ages)
    terms = ((age, sex), (place,), (state, poly(year, 1)))
    curve = spread(terms[0], _log_mortality(ages), shape)
    expected = _expected(population, [curve, *_effects(terms[1:], (0.15, 0.02), shape, rng)])
    margins = {
        "national": (age, sex, year),
        "states": (state, bands(age, range(0, 101, 10)), sex, year),
        "counties": (place, bands(age, range(0, 101, 25))),
    }
    formula = "age*sex + county + state:poly(year, 1)"
    return Problem(dimensions, _drawn(expected, margins, rng, shared), formula, terms, population, (state,))


def glm(counties: int = 250, seed: int = 3) -> Problem:
    """The county template as one complete table with exposures: 8,000 rows a county."""
    base, rng = county(counties, seed=seed), np.random.default_rng(seed + 1)
    place, age, sex, race, year = base.dimensions
    terms = ((place,), (race,), (year,), (age, sex))
    curve = spread(terms[-1], _log_mortality(np.arange(100.0)), base.shape)
    expected = _expected(base.population, [curve, *_effects(terms[:-1], (0.15, 0.2, 0.03), base.shape, rng)])
    table = Table("deaths", base.dimensions, rng.poisson(expected), "deaths")
    return Problem(base.dimensions, (table,), "county + age*sex + race + year", terms, exposure=base.population)


def _from_margins(levels: Sequence[int], cliques: Sequence[Sequence[int]], sd: float, seed: int) -> Problem:
    rng = np.random.default_rng(seed)
    dimensions = tuple(category(chr(ord("a") + axis), axis, count) for axis, count in enumerate(levels))
    terms = tuple(tuple(dimensions[axis] for axis in clique) for clique in cliques)
    expected = _expected(np.ones(levels), _effects(terms, [sd] * len(terms), levels, rng))
    cells = rng.poisson(expected * (20 / expected.mean()))
    tables = tuple(Table("".join(key.name for key in term), term, margin(cells, term), "all") for term in terms)
    formula = " + ".join("*".join(key.name for key in term) for term in terms)
    return Problem(dimensions, tables, formula, terms, cells=cells)


def two_way_margins(levels: int = 10, seed: int = 4) -> Problem:
    """Six dimensions, and the log-linear model of all 15 two-way margins of one table."""
    return _from_margins([levels] * 6, list(itertools.combinations(range(6), 2)), 0.4, seed)


def cyclic_margins(levels: int = 50, seed: int = 5) -> Problem:
    """Seven unequal dimensions, and the log-linear model of a cycle of two- and three-way margins of one table."""
    cliques = [(0, 1), (1, 2, 3), (3, 4, 5), (5, 6), (0, 6), (0, 3), (2, 4, 6)]
    return _from_margins([levels, 18, 2, 5, 6, 4, 8], cliques, 0.4, seed)


def small_dimensions(count: int = 16, seed: int = 6) -> Problem:
    """Dimensions of two and three levels with a population, seen by overlapping four-way tables."""
    rng = np.random.default_rng(seed)
    dimensions = tuple(category(f"x{axis + 1}", axis, 2 + axis % 2) for axis in range(count))
    shape, terms = tuple(map(len, dimensions)), tuple(itertools.pairwise(dimensions))
    population = rng.gamma(2.0, 50.0, shape)
    expected = 0.01 * _expected(population, _effects(terms, [0.2] * len(terms), shape, rng))
    margins = {f"table{start // 2 + 1}": dimensions[start : start + 4] for start in range(0, count - 2, 2)}
    formula = " + ".join(f"{one.name}*{other.name}" for one, other in terms)
    return Problem(dimensions, _drawn(expected, margins, rng), formula, terms, population)


def fixed_totals(regions: int = 60, seed: int = 7) -> Problem:
    """Three studies of lives followed, each split into alive and dead, with no population."""
    rng = np.random.default_rng(seed)
    region, age, sex, smoking, education, year, status = dimensions = (
        category("region", 0, regions),
        interval("age", 1, range(45, 86)),
        category("sex", 2, SEXES),
        category("smoking", 3, 4),
        category("education", 4, 5),
        interval("year", 5, range(2010, 2020)),
        category("status", 6, ("alive", "dead")),
    )
    shape, dead = tuple(map(len, dimensions)), Basis(6, np.array([[-0.5], [0.5]]))
    parts = (region, poly(age, 3), sex, smoking, education, poly(year, 1))
    terms = tuple((part, dead) for part in parts)
    curve = spread((age, dead), -4 + 0.09 * (np.arange(40) - 20), shape)
    expected = _expected(np.ones(shape), [curve, *_effects(terms, (0.15, 0.03, 0.2, 0.3, 0.15, 0.03), shape, rng)])
    margins = {
        "census": (region, bands(age, range(45, 86, 5)), sex, year, status),
        "cohort": (age, sex, smoking, education, status),
        "survey": (region, smoking, education, status),
    }
    tables = []
    for name, keys in margins.items():
        means = margin(expected, keys)
        lives = rng.integers(500, 5000, means.shape[:-1])
        tables.append(Table(name, keys, rng.multinomial(lives, means / means.sum(-1, keepdims=True)), name, True))
    formula = "0 + status + status:(region + poly(age, 3) + sex + smoking + education + poly(year, 1))"
    return Problem(dimensions, tuple(tables), formula, terms, coding="orthogonal")


def misaligned(regions: int = 400, seed: int = 8) -> Problem:
    """Region × age (100) × sex × year (20), seen by four tables whose age and year bands do not nest."""
    rng = np.random.default_rng(seed)
    region, age, sex, year = dimensions = (
        category("region", 0, regions),
        interval("age", 1, range(101)),
        category("sex", 2, SEXES),
        interval("year", 3, range(2000, 2021)),
    )
    shape, basis = tuple(map(len, dimensions)), poly(age, 5)
    population = _people(shape, rng, np.arange(100.0))
    terms = ((region,), (sex,), (basis, sex), (region, poly(year, 1)))
    target = _log_mortality(np.arange(100.0))
    curve = spread((age, sex), target.mean(axis=0) + basis.matrix @ basis.matrix.T @ target / 100, shape)
    expected = _expected(population, [curve, *_effects((terms[0], terms[3]), (0.15, 0.03), shape, rng)])
    margins = {
        "registry": (bands(age, range(0, 101, 5)), sex, year),
        "abridged": (region, bands(age, [0, 1, 5, *range(15, 86, 10), 100]), bands(year, range(2000, 2021, 5))),
        "insurer": (region, bands(age, [0, 18, 42, 67, 100]), sex, bands(year, [2000, 2003, 2011, 2017, 2020])),
        "survey": (bands(age, [*range(0, 99, 7), 100]), sex, bands(year, [*range(2000, 2019, 3), 2020])),
    }
    formula = "region*poly(year, 1) + sex*poly(age, 5)"
    return Problem(dimensions, _drawn(expected, margins, rng), formula, terms, population)


def twenty_sources(regions: int = 40, seed: int = 9) -> Problem:
    """Seven dimensions with a population, seen by twenty studies that each publish another three-way table."""
    rng = np.random.default_rng(seed)
    levels = {"region": regions, "age": 20, "sex": 2, "race": 4, "education": 5, "industry": 6, "year": 8}
    dimensions = tuple(category(name, axis, count) for axis, (name, count) in enumerate(levels.items()))
    pairs = [(0, 6), (1, 2), (1, 3), (2, 5), (4, 5)]
    shape, terms = tuple(levels.values()), tuple((dimensions[i], dimensions[j]) for i, j in pairs)
    population = rng.gamma(2.0, 50.0, shape)
    expected = 0.01 * _expected(population, _effects(terms, [0.3] * len(terms), shape, rng))
    triples = list(itertools.combinations(dimensions, 3))
    margins = {f"table{i + 1}": triples[i * len(triples) // 20] for i in range(20)}
    formula = " + ".join(f"{one.name}*{other.name}" for one, other in terms)
    return Problem(dimensions, _drawn(expected, margins, rng), formula, terms, population)


def chain(count: int = 12, cycle: bool = False, seed: int = 10) -> Problem:
    """10^count cells and no population: a million people, tabulated by each pair of neighbouring dimensions.

    With `cycle`, the last dimension is a neighbour of the first.
    """
    rng, people = np.random.default_rng(seed), 1_000_000
    dimensions = tuple(category(f"x{axis + 1}", axis, 10) for axis in range(count))
    levels = [rng.integers(10, size=people)]
    for axis in range(1, count):
        odds = rng.lognormal(0, 0.7, (10, 1, 10)) * rng.lognormal(0, 0.7 * (cycle and axis == count - 1), (10, 10))
        limits = (odds.cumsum(axis=-1) / odds.sum(axis=-1, keepdims=True))[..., :-1]
        levels.append((rng.random((people, 1)) > limits[levels[-1], levels[0]]).sum(axis=1))
    terms = (*itertools.pairwise(dimensions), *[(dimensions[0], dimensions[-1])] * cycle)
    tables = tuple(
        Table(a.name + b.name, (a, b), np.bincount(10 * levels[a.axis] + levels[b.axis]).reshape(10, 10), "all")
        for a, b in terms
    )
    return Problem(dimensions, tables, " + ".join(f"{a.name}*{b.name}" for a, b in terms), terms)


def cycle(count: int = 12) -> Problem:
    return chain(count, cycle=True)


def county_shared(counties: int = 1200) -> Problem:
    return county(counties, shared=True)


CATALOGUE = {
    make.__name__: make
    for make in (
        *(county, county_shared, many_levels, glm, two_way_margins, cyclic_margins),
        *(small_dimensions, fixed_totals, misaligned, twenty_sources, chain, cycle),
    )
}
