"""Counting distinct rows, which takes a short way through rows that are in order."""

import numpy as np
import pytest

from tablecombine.tables.core.coded_column import CHUNK
from tablecombine.tables.core.table import Labels
from tablecombine.tables.core.working_table import count_distinct

_ROWS = 400 * 700


@pytest.mark.parametrize(("row", "repeats"), [(0, 0), (5, 6), (CHUNK, CHUNK - 1), (_ROWS - 1, 0), (9, 2 * CHUNK)])
def test_a_repeat_among_ordered_rows_is_found(row, repeats):
    cells = np.arange(_ROWS)
    cells[row] = repeats
    axes = [Labels(codes, tuple(map(str, range(codes.max() + 1))), "") for codes in np.divmod(cells, 700)]
    assert count_distinct(axes, _ROWS) == _ROWS - (row != repeats)
