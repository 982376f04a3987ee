"""The electrons in each shell of each atom, by Löwdin's analysis."""

import numpy as np

from pardft.arrays import Array
from pardft.planewave.lowdin import AtomicOrbitals, atomic_shells
from pardft.scf.problem import KohnSham
from pardft.scf.solution import Solution


def on_atoms(problem: KohnSham, values: Array) -> Array:
    """Values (shells, ...) of irreducible k-points as a symmetrised table (atoms, an atom's shells, ...)."""
    structure = problem.model.structure
    atoms, indices = np.array([shell[:2] for shell in atomic_shells(structure, problem.species)]).T
    table = np.zeros((len(structure.species), indices.max() + 1, *values.shape[1:]))
    table[atoms, indices] = values
    return problem.discretization.symmetry.average_on_atoms(structure, table)


def populations(solution: Solution) -> Array:
    """(atoms, an atom's shells, spins). They add up to a little less than the electrons. Collective."""
    problem, filling = solution.problem, solution.state.filling
    assert filling is not None
    shells = atomic_shells(problem.model.structure, problem.species)
    total = np.zeros((len(shells), problem.model.spins))
    for channel, orbitals in solution.state.orbitals.items():
        shares = AtomicOrbitals(orbitals.basis, problem.species).shares(orbitals, shells)
        total[:, channel.spin] += filling.weights[channel] @ shares
    return on_atoms(problem, problem.ranks.k.sum(total))
