"""Which of Eurostat's areas overlap: unions, countries, their parts, and regions, whose codes extend their parent's."""

import re
from collections.abc import Iterable

import numpy as np

_EU15 = "AT BE DE DK EL ES FI FR IE IT LU NL PT SE UK"
_EU25 = _EU15 + " CY CZ EE HU LT LV MT PL SI SK"
_EU28 = _EU25 + " BG RO HR"
_EURO = "AT BE DE ES FI FR IE IT LU NL PT EL SI CY MT SK EE LV LT HR BG"  # in order of joining
_MEMBERS = {
    code: tuple(members.split())
    for code, members in {
        "EU15": _EU15,
        "EU25": _EU25,
        **dict.fromkeys(("EU27", "EU27_2007"), _EU28.replace("HR", "")),
        **dict.fromkeys(("EU27_2019", "EU27_2020"), _EU28.replace("UK", "")),
        **dict.fromkeys(("EU", "EU28"), _EU28),
        "EEA30_2007": _EU28.replace("HR", "") + " IS LI NO",
        "EEA30_2020": _EU28.replace("UK", "") + " IS LI NO",
        **dict.fromkeys(("EEA", "EEA31"), _EU28 + " IS LI NO"),
        "EFTA": "CH IS LI NO",
        "EA": _EURO,
        **{f"EA{n}": _EURO[: 3 * n] for n in range(11, 22)},
        "DE_TOT": "DE",
        "FX": "FR",  # France without its overseas regions
    }.items()
}
_UNION = re.compile(r"(EU|EA|EEA|EFTA|NMS|CC|CPC)(\d.*|_.*)?|EUR|WORLD|OECD")
_COUNTRY_NAMES = (
    "AD Andorra,AL Albania,AM Armenia,AT Austria,AZ Azerbaijan,BA Bosnia and Herzegovina,BE Belgium,BG Bulgaria,"
    "BY Belarus,CH Switzerland,CY Cyprus,CZ Czechia,CZ Czech Republic,DE Germany,DK Denmark,EE Estonia,EL Greece,"
    "ES Spain,FI Finland,FR France,GE Georgia,HR Croatia,HU Hungary,IE Ireland,IS Iceland,IT Italy,"
    "LI Liechtenstein,LT Lithuania,LU Luxembourg,LV Latvia,MC Monaco,MD Moldova,ME Montenegro,MK North Macedonia,"
    "MT Malta,NL Netherlands,NO Norway,PL Poland,PT Portugal,RO Romania,RS Serbia,RU Russia,SE Sweden,SI Slovenia,"
    "SK Slovakia,SM San Marino,TR Türkiye,TR Turkey,UA Ukraine,UK United Kingdom,XK Kosovo,"
    "DE Deutschland,DE Allemagne,FR Frankreich"
)
_COUNTRIES = {pair[3:]: pair[:2] for pair in _COUNTRY_NAMES.split(",")}
_NAMES = {  # in Eurostat's three languages
    r"(germany|deutschland|allemagne).*(gdr|ddr|rda).*": "DE_TOT",
    r"(?=.*(france|frankreich)).*m[eé]tropol.*": "FX",
    r"european free trade.*|europäische freihandel.*|association européenne de libre.*": "EFTA",
    r"european union - 27 countries \(from 2020\)": "EU27_2020",
    r"european union\b.*|europäische union\b.*|union européenne\b.*": "EU",
    r"european economic area.*|europäischer wirtschaftsraum.*|espace économique européen.*": "EEA",
    r"euro area\b.*|euroraum\b.*|zone euro\b.*": "EA",
}


def code_of(label: str) -> str | None:
    """An area's code, from its code or from the name of a country or union. A region's name has none."""
    if re.fullmatch(r"[A-Z]{2}([A-Z0-9]{,3}|[A-Z]*[0-9_][A-Z0-9_]*)|WORLD", label):
        return label
    named = (code for pattern, code in _NAMES.items() if re.fullmatch(pattern, label.lower()))
    return next(named, None) or _COUNTRIES.get(re.sub(r"\*| \(.*", "", label))


def containing(labels: Iterable[str]) -> list[str]:
    """The areas to leave out so that none overlap. Smaller ones stay, but FR before FX, and DE before DE_TOT."""
    codes = {label: code_of(label) for label in labels}
    known = {label: code for label, code in codes.items() if code}
    regions = len(known) < len(codes)  # named regions, which might be in any union

    def order(label: str) -> tuple[int, int]:
        code = known[label]
        if code in _MEMBERS:
            return 1, len(_MEMBERS[code])
        return (2, 0) if _UNION.fullmatch(code) else (0, -len(code))

    taken: set[str] = set()  # the codes kept, and all that they extend
    left_out = []
    for label in sorted(known, key=order):
        parts, kind = _MEMBERS.get(known[label], (known[label],)), order(label)[0]
        if taken.intersection(parts) or (kind == 2 and taken) or (regions and (kind == 2 or len(parts) > 1)):
            left_out.append(label)
        else:
            taken.update(part[:end] for part in parts for end in range(2, len(part) + 1))
    return left_out


def sums_of_next(labels: list[str], values: np.ndarray) -> list[str]:
    """Areas that equal the sum of the named regions listed next. `values` has a row an area, NaN where missing."""
    tops: list[int] = []  # the areas after this one that are in no other
    parents = []
    for i in reversed(range(len(labels))):
        run = np.zeros(values.shape[1])
        for n, j in enumerate(tops if np.nansum(values[i]) > 0 else (), 1):
            run = run + values[j]
            both = ~np.isnan(run + values[i])
            if code_of(labels[j]) or not both.any() or run[both].sum() > values[i, both].sum() + 0.5:
                break
            if run[both].any() and np.allclose(run[both], values[i, both], rtol=0, atol=0.01):
                parents.append(labels[i])
                del tops[:n]
                break
        tops.insert(0, i)
    return parents[::-1]
