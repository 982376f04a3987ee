"""Further energies of a ground state: other functionals of its valence, and the jump of a local exchange potential."""

import numpy as np

from pardft.fields.density import Density
from pardft.fields.field import Field
from pardft.linalg.vectors import DOUBLE
from pardft.methods.grid.kli import by_spin
from pardft.methods.grid.solution import Solution
from pardft.methods.grid.terms.local_exchange import LocalOrbitalPotential, LocalPotential
from pardft.methods.grid.terms.xc import ExchangeCorrelation
from pardft.spaces.orbitals import Orbitals
from pardft.states.spectrum import Spectrum
from pardft.xc.catalogue import functional
from pardft.xc.colle_salvetti import colle_salvetti

_THIN = 1e-8  # 1/bohr³


def evaluated(solution: Solution, density: Density, name: str, alpha: float) -> float:
    """An LDA, a GGA, or `cs` for the correlation of Colle and Salvetti; without any partial core. Collective."""
    system, grid, field = solution.problem.system, density.field.grid, density.field
    if name != "cs":
        return ExchangeCorrelation(system, functional(name, alpha)).of_the_valence(Density(field))[0]
    kinetic = system.plane_waves.squares(solution.orbitals, solution.filling.weights[None], of=Orbitals.gradient)[0]
    densities, laplacians, squares = (
        np.resize(rows := by_spin(each), (2, *rows.shape[1:])) * len(rows) / 2
        for each in (field, Field(grid, -(grid.norms**2) * field.coefficients), kinetic)
    )
    gradient = np.sum([grid.to_real(1j * axis * field.scalar) ** 2 for axis in grid.vectors], axis=0)
    return grid.integrate(
        colle_salvetti(np.maximum(densities, 0), gradient, laplacians, squares) * (densities.sum(axis=0) > _THIN)
    )


def exchange_discontinuity(solution: Solution) -> float:
    """⟨K - v_x⟩ of an insulator's lowest empty level less that of its highest filled one. Collective.

    Städele, Majewski, Vogl and Görling, Phys. Rev. Lett. 79, 2089 (1997).
    """
    term = solution.problem.find(LocalOrbitalPotential)
    space = solution.problem.space
    spectrum = Spectrum(solution, 1e-7)
    assert term is not None
    counts, edges, levels = solution.filling.filled_counts, {}, {}
    for channel, block in solution.orbitals.items():
        count = int(counts[channel.spin])
        orbitals, own = spectrum.solve(block.basis, channel.spin, count + 1, block)
        edges[channel], levels[channel] = orbitals[np.array([count - 1, count])].astype(DOUBLE), own[[count - 1, count]]
    exchanged = term.exchange_on(solution.orbitals, solution.filling.weights, edges)
    local = space.multiplier(solution.state.density.field_part(LocalPotential.name), DOUBLE)
    jumps = space.collect(
        {c: psi.products(exchanged[c]) - psi.products(local.times(c.spin, psi)) for c, psi in edges.items()}, 2
    )
    tops, bottoms = np.moveaxis(space.collect(levels, 2), 2, 0)
    return float(
        jumps[..., 1].flat[bottoms.argmin()] - jumps[..., 0].flat[np.where(counts[:, None] > 0, tops, -np.inf).argmax()]
    )
