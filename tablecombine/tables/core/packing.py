"""netCDF's attribute conventions: which stored numbers are no data, and how the rest become values.

Fill values and valid limits are in the stored numbers, before `scale_factor` and `add_offset` are applied.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from tablecombine.errors import InputError

PACKING = ("scale_factor", "add_offset")
FLOAT_FILL = 9.9e36  # netCDF's default for floats, 9.96921e36, however it has been rounded since
_DEFAULT_FILLS = {"i1": -127, "i2": -32767, "i4": 1 - 2**31, "i8": 2 - 2**63}
_DEFAULT_FILLS |= {"u1": 255, "u2": 65535, "u4": 2**32 - 1, "u8": 2**64 - 2}


def unpack(stored: np.ndarray, attributes: Mapping[str, Any], netcdf: bool, place: str) -> np.ndarray:
    """The values, with NaN where there is none. In a `netcdf` file, each type has a default fill value."""

    def said(key: str, most: int = 1) -> np.ndarray:
        numbers = np.ravel(attributes.get(key, ()))
        if len(numbers) > most or (numbers.size and numbers.dtype.kind not in "iuf"):
            try:
                numbers = numbers.astype(float).reshape(-1 if most > 2 else most)
            except ValueError:
                if most > 2:  # a fill value that is text matches no number
                    return np.zeros(0)
                raise InputError(f"{place}: its `{key}` is not {'two numbers' if most > 1 else 'a number'}.") from None
        same = numbers.dtype.kind == "i" and numbers.dtype.itemsize == stored.dtype.itemsize
        return numbers.astype(stored.dtype) if same and unsigned and key not in PACKING else numbers

    kind = stored.dtype.str[1:]
    flag = np.ravel(attributes.get("_Unsigned", "")).astype(str)
    unsigned = kind[0] == "i" and [text.lower() for text in flag] == ["true"]
    absent = np.zeros(stored.shape, bool)
    if netcdf and "_FillValue" not in attributes and kind in _DEFAULT_FILLS:
        absent = stored == _DEFAULT_FILLS[kind]
    stored = stored.astype(f"u{kind[1]}") if unsigned else stored
    for fill in (*said("_FillValue", 99), *said("missing_value", 99)):
        with np.errstate(over="ignore"):  # 1e20 in double precision is not 1e20 in single
            absent |= stored == (stored.dtype.type(fill) if kind[0] == "f" else fill)
    if kind[0] == "f" and stored.dtype.itemsize > 2 and not stored.max(initial=0) < FLOAT_FILL:
        absent |= (stored >= FLOAT_FILL) & np.isfinite(stored)
    scale, offset = (float(str([*said(key), usual][0])) for key, usual in (("scale_factor", 1), ("add_offset", 0)))
    values = stored
    if (scale, offset) != (1, 0):
        values = stored.astype(float) * scale + offset
        if kind[0] != "f":  # zero comes back only to within half a step
            values[(values < 0) & (values >= -0.501 * abs(scale))] = 0
    span = said("valid_range", 2)
    for limits, beyond in (((*span[:1], *said("valid_min")), np.less), ((*span[1:], *said("valid_max")), np.greater)):
        for limit in limits:  # against the rule, many files give a packed variable's limits as unpacked floats
            if kind[0] == "f":
                with np.errstate(over="ignore"):
                    absent |= beyond(stored, stored.dtype.type(limit))
            else:
                absent |= beyond(values if limit.dtype.kind == "f" else stored, limit)
    return np.where(absent, np.nan, values) if absent.any() else values
