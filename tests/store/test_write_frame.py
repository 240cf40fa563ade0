"""CSV made by array operations is what pandas and printf give."""

import numpy as np
import pandas as pd

from tablecombine.store import csv_text


def to_csv(frame):
    return b"".join(csv_text.csv_pieces(frame)).decode()


def test_numbers_are_as_printf_gives_them(monkeypatch):
    monkeypatch.setattr(csv_text, "_WORDS_AT_ONCE", 5_000)
    random = np.random.default_rng(0)
    powers = 10.0 ** np.arange(-30, 30)
    edges = [0, -0.0, np.inf, -np.inf, 5e-324, 1e308, *powers, *(powers * (1 - 1e-14)), *(powers * (1 - 3e-12))]
    values = np.r_[edges, random.normal(size=3000) * 10.0 ** random.integers(-20, 15, 3000), np.arange(100) / 8]
    assert to_csv(pd.DataFrame({"x": values})).split() == ["x", *(f"{value:.12g}" for value in values)]


def test_labels_flags_and_missing_values():
    frame = pd.DataFrame(
        {
            "=name": ["a,b", 'say "x"', "=1+1", None, "Åre\nnord"],
            "n": [1, 2, 3, 4, 10**15],
            "x": [0.5, np.nan, -1e-5, 100000.0, 2],
            "ok": [True, False, True, True, False],
        }
    )
    assert to_csv(frame) == (
        "'=name,n,x,ok\n"
        '"a,b",1,0.5,true\n'
        '"say ""x""",2,,false\n'
        "'=1+1,3,-1e-05,true\n"
        ",4,100000,true\n"
        '"Åre\nnord",1000000000000000,2,false\n'
    )
    assert to_csv(frame[:0]) == "'=name,n,x,ok\n" and to_csv(frame[["x"]][:2]) == 'x\n0.5\n""\n'
