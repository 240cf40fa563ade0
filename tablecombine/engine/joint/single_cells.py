"""The variance of every cell at once, which is several times cheaper than that of as many sums.

A cell loads on the ports directly by a, and through its unit's front by -f'G. Its variance needs a'Za, f'GZa and
f'GZG'f, and none of those needs an array of cells × ports for each unit.
"""

from __future__ import annotations

import numpy as np

from tablecombine.engine.joint import fronts
from tablecombine.engine.joint.fronts import times
from tablecombine.engine.joint.units import Units


def variances(units: Units, inverse: np.ndarray, of_counts: bool) -> np.ndarray:
    """Units × cells, of δn or of δη, given one Z at the ports for all the units."""
    ports, batch, field = units.ports, units.batch, units.covariance
    gradient = units.slope if of_counts else np.ones(units.slope.shape)
    direct = units.variance * of_counts

    def from_counts(values: np.ndarray) -> np.ndarray:
        """Vectors at ν, times each cell's covariance with the counts."""
        return values * direct if field is None else values * direct + units.own_field(values * units.slope) * gradient

    def from_shared(values: np.ndarray) -> np.ndarray:
        """Vectors at the ports, times each cell's loadings on the fields and on the columns that all units share."""
        found = values[..., ports.x][..., batch.shared.index[0]] @ batch.shared.values[0]
        return found + values[..., ports.phi] if ports.field else found

    loadings, _, by_count, by_field = units.loadings()
    with_rows = by_count if of_counts else np.zeros(by_count.shape) if by_field is None else by_field
    front = units.whitening @ np.concatenate([with_rows, batch.own.values * gradient], axis=1)
    whitened, signed = units.whitening @ loadings, front * units.signs[:, None]
    through, (place, varying) = times(whitened, inverse), (ports.sums + batch.varying.index, batch.varying.values)
    crossed = (from_shared(through) + np.take_along_axis(through, place[:, None], axis=2) @ varying) * gradient
    if ports.sums:
        crossed += from_counts(through[..., ports.nu])
    out = np.einsum("uic,uic->uc", signed, (through @ whitened.mT) @ signed - 2 * crossed - front)

    shared = from_shared(inverse)  # ports × cells
    on_eta = np.einsum("sc,sc->c", shared[ports.x][batch.shared.index[0]], batch.shared.values[0])
    on_eta = on_eta + np.einsum(
        "usc,usc->uc", varying, 2 * shared[place] + inverse[place[..., None], place[:, None]] @ varying
    )
    on_eta += shared[ports.phi].diagonal() if ports.field else 0.0
    reach, own, slope, scale = gradient[:, 0], direct[:, 0], units.slope[:, 0], units.scale[:, 0] ** 2
    on_eta += 0.0 if field is None else scale * field.diagonal()
    out += own + reach**2 * on_eta
    if not ports.sums:
        return out
    block = inverse[ports.nu, ports.nu]
    out += 2 * reach * np.einsum("usc,usc->uc", varying, from_counts(inverse[place][..., ports.nu]))
    out += own * (own * block.diagonal() + 2 * reach * shared[ports.nu].diagonal())
    if field is not None:
        out += 2 * reach * scale * (reach * (slope @ (field * shared[ports.nu])) + own * (slope @ (field * block)))
        out += (reach * scale) ** 2 * np.array([fronts.quadratic(field * each, block) for each in slope])
    return out
