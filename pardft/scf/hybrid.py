"""Renewing the operator of exact exchange, and how far that moves the solution."""

from collections.abc import Callable, Mapping

import numpy as np

from pardft.arrays import Array
from pardft.planewave.basis import Basis
from pardft.planewave.orbitals import Channel, Orbitals
from pardft.terms.exchange import Compressed, ExactExchange, Sources

_EXCITATION = 0.5  # hartree, typical of the states into which a change of the operator mixes an orbital


def renew(
    exchange: ExactExchange, sources: Sources, orbitals: Mapping[Channel, Orbitals], through: Array | None = None,
    interrupted: Callable[[], bool] = lambda: False,
) -> dict[Channel, Array] | None:  # fmt: skip
    """Compress K onto orthonormal orbitals. None if that was interrupted. Collective.

    Return three rows for each channel: ⟨ψ|K|ψ⟩, its change, and the energy that ψ would gain by following that change.
    """
    applied = exchange.apply(sources, [(c.spin, block) for c, block in orbitals.items()], through, interrupted)
    if interrupted():
        return None
    found, compressed = {}, dict[tuple[Basis, int], Compressed]()
    for (channel, block), image in zip(orbitals.items(), applied, strict=True):
        key, change = (block.basis, channel.spin), image.times(-np.ones(1))
        if key in exchange.compressed:
            exchange.compressed.pop(key).action()(block, change)
        compressed[key] = Compressed.of(block, image)
        gain = change.expectation(1 / (block.basis.kinetic + _EXCITATION))
        found[channel] = np.array([block.products(image), -block.products(change), gain])
    exchange.compressed = compressed
    return found
