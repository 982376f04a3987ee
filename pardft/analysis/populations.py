"""The electrons in each shell of each atom: by Löwdin's analysis, and as DFT+U counts them."""

from dataclasses import dataclass

import numpy as np

from pardft.arrays import Array
from pardft.fields.density import Density
from pardft.methods.grid.problem import KohnSham
from pardft.methods.grid.solution import Solution
from pardft.methods.grid.system import System
from pardft.methods.grid.terms.hubbard import Hubbard
from pardft.spaces.planewave.lowdin import atomic_shells
from pardft.storage.records import Result


@dataclass
class Lowdin(Result):
    """For each atom."""

    charges: Array
    moments: Array
    shells: list[dict[str, Array]]  # the electrons of each spin, by the label of the shell
    spilling: float  # the share of the electrons that is in no atomic orbital


@dataclass
class HubbardShell(Result):
    atom: int
    shell: str
    occupations: Array  # (spins, m, m)


def on_atoms(system: System, values: Array) -> Array:
    """Values (shells, ...) of irreducible k-points as a symmetrised table (atoms, an atom's shells, ...)."""
    structure = system.model.structure
    atoms, places = np.array([(shell.atom, shell.place) for shell in atomic_shells(structure, system.species)]).T
    table = np.zeros((len(structure.species), places.max() + 1, *values.shape[1:]))
    table[atoms, places] = values
    return system.space.symmetry.average_on_atoms(structure, table)


def lowdin_analysis(solution: Solution) -> Lowdin:
    """Collective."""
    system, model = solution.problem.system, solution.problem.model
    shells = atomic_shells(model.structure, system.species)
    total = np.zeros((len(shells), model.spin.channels))
    for channel, orbitals in solution.orbitals.items():
        shares = system.atomic_orbitals(orbitals.basis).shares(orbitals, shells)
        total[:, channel.spin] += solution.filling.weights[channel] @ shares
    table = on_atoms(system, system.space.ranks.k.sum(total))
    by_label: list[dict[str, Array]] = [{} for _ in table]
    for shell in shells:
        by_label[shell.atom][shell.label] = table[shell.atom, shell.place]
    electrons, moments = table.sum(axis=(1, 2)), (table[..., 0] - table[..., -1]).sum(axis=1)
    return Lowdin(model.ionic_charges - electrons, moments, by_label, 1 - electrons.sum() / model.electrons)


def hubbard_shells(problem: KohnSham, density: Density) -> list[HubbardShell]:
    """Empty without U."""
    hubbard = problem.find(Hubbard)
    if hubbard is None:
        return []
    part = hubbard.occupations
    matrices = part.by_shell(density.matrices(part.name))
    return [HubbardShell(shell.atom, shell.label, matrix) for shell, matrix in zip(part.shells, matrices, strict=True)]
