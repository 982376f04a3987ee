"""Forces and stress, as the exact derivatives of the sum over the points.

All depends on the atoms through the vectors from a point's owner to the sites around it: the functions of the basis
(Pulay, Mol. Phys. 17, 197 (1969)), the spherical atoms, the fit, and the shares of space.
"""

import numpy as np

from pardft.arrays import Array
from pardft.kernels import kernels
from pardft.methods.lcao.gradient import Gradient
from pardft.methods.lcao.method import OrbitalHamiltonian, OrbitalMethod
from pardft.methods.lcao.neighbourhood import Neighbourhood
from pardft.methods.lcao.species import COUNTERWEIGHT, DENSITY, POTENTIAL
from pardft.methods.lcao.system import INTEGRATION
from pardft.timing import timed


def _through_the_basis(
    near: Neighbourhood, hamiltonian: OrbitalHamiltonian, matrices: Array, by_energy: Array
) -> tuple[Array, Array, Array]:
    """Of Σ f ⟨H - εS⟩: the derivatives (sites, 3) by the centres, and the integrand. Also the density."""
    system, basis, kinetic = hamiltonian.density.system, near.basis(4), near.kinetic(4)
    weights, electrostatic = system.weights[near.rows], system.atoms_potential[near.rows] - system.penalty
    constraint = kernels.take_blocks(near.blocks, by_energy) @ basis[0]
    by_values, integrand, density = -2 * constraint, -np.einsum("fn,fn->n", constraint, basis[0]), 0 * weights
    slopes = np.zeros((3, near.size))
    for flat, potential in zip(matrices, hamiltonian.potential.values[..., near.rows], strict=True):
        matrix, local, flux = kernels.take_blocks(near.blocks, flat), potential[0] + electrostatic, potential[1:]
        partners, applied = matrix @ basis[0], kinetic[0] + local * basis[0]
        if len(flux):
            applied += np.einsum("afn,an->fn", basis[1:], 2 * flux)
            slopes += np.vecdot(near.curvature_along(flux), 2 * weights * partners)
        by_values += matrix @ (applied + local * basis[0])
        slopes += np.vecdot(kinetic[1:], weights * partners)
        integrand += np.einsum("fn,fn->n", partners, applied)
        density += np.einsum("fn,fn->n", partners, basis[0])
    slopes += np.vecdot(basis[1:], weights * by_values)
    by_centres = np.zeros((len(near.sites.atoms), 3))
    np.add.at(by_centres, np.repeat(np.arange(len(by_centres)), near.blocks.sizes), -slopes.T)
    return by_centres, integrand, density


@timed("forces and stress")
def forces_and_stress(method: OrbitalMethod, occupations: Array) -> tuple[Array, Array]:
    """For the weights (spins, k-points, bands) of the last states. Collective."""
    system, hamiltonian = method.system, method.last
    assert hamiltonian is not None
    given, gradient = hamiltonian.density, Gradient(len(system.atoms))
    matrices, by_energy = method.density_matrices(occupations), method.density_matrices(occupations, True).sum(axis=0)
    double_counting = (hamiltonian.potential.values * given.whole).sum(axis=(0, 1))
    of_the_input = hamiltonian.xc_integrand - double_counting + given.hartree * given.deformation[:, 0].sum(axis=0)
    for near in system.neighbourhoods:
        rows, weights, of_atoms = near.rows, system.weights[near.rows], near.atoms()[1:]
        by_centres, integrand, density = timed(INTEGRATION)(_through_the_basis)(near, hamiltonian, matrices, by_energy)
        slopes = of_atoms[:, :, POTENTIAL] * (density - system.reference[0, rows]) + of_atoms[:, :, COUNTERWEIGHT]
        slopes -= of_atoms[:, :, DENSITY] * (system.atoms_potential[rows] + given.hartree[rows])
        gradient.add(near.batch.owner, near.sites, by_centres - (slopes @ weights).T)
        energies = weights * (integrand + of_the_input[rows] + system.fixed_integrand[rows])
        gradient.add(near.batch.owner, near.claimants, near.pulls_through_shares(energies))
    system.coulomb.add_gradient(system.charges(given.deformation), gradient)

    by_atoms = system.world.sum(gradient.by_atoms) + system.pair_gradient.by_atoms
    by_strain = system.world.sum(gradient.by_strain) + system.pair_gradient.by_strain
    symmetry, structure = system.discretization.symmetry, system.structure
    stress = symmetry.average_tensor(structure, by_strain / structure.volume)
    return symmetry.average_forces(structure, -by_atoms), stress
