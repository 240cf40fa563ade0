import numpy as np
import pytest

from tablecombine.tables.core.spec import Source
from tablecombine.tables.core.table import Field
from tablecombine.tables.read import open_table, tidy


@pytest.fixture
def read(tmp_path):
    """Tidy some text, bytes, a path or a frame. `age` and `year` are intervals."""

    def read(data, dimensions="age sex", kind=Source, **keys):
        if isinstance(data, str | bytes):
            path = tmp_path / "table.csv"
            path.write_bytes(data.encode() if isinstance(data, str) else data)
            data = path
        if isinstance(dimensions, str):
            dimensions = {name: Field(interval=name in ("age", "year")) for name in dimensions.split()}
        return tidy(open_table(kind(data, **keys), "frame"), dimensions)

    return read


@pytest.fixture
def cells():
    """A table as {labels: count}, or {labels: (count, size)}. A suppressed count is its bounds, a missing one None."""

    def cells(table):
        result = {}
        for i, count in enumerate(table.count.tolist()):
            key = " ".join(own.levels[own.codes[i]] for own in table.labels.values())
            if np.isnan(count):
                bounded = table.bounds is not None and not np.isnan(table.bounds[i, 0])
                count = table.bounds[i].tolist() if bounded else None
            assert key not in result
            result[key] = count if table.size is None else (count, table.size[i])
        return result

    return cells
