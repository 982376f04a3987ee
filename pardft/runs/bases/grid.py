"""The real-space grid, for plans and jobs. All but the orbitals is as with plane waves."""

from dataclasses import dataclass, replace
from math import prod
from typing import Annotated, Self

import numpy as np

from pardft.arrays import Array, Table
from pardft.errors import InputError, first_obstacle
from pardft.methods.grid.discretization import mesh_with
from pardft.methods.grid.problem import obstacle_to_a_mesh
from pardft.methods.grid.species import mesh_form_factors, mesh_projectors
from pardft.model.model import Model
from pardft.parallel.comm import Comm
from pardft.parallel.layout import Layout
from pardft.runs.bases.base import Request
from pardft.runs.bases.plane_waves import MOST_POINTS_ON_AN_AXIS, PlaneWaveBasis
from pardft.runs.cutoffs import choose_cutoff, choose_density_cutoff
from pardft.spaces.realspace.mesh import FILTER_END, Mesh, cutoff_for, spacing_for, spacing_without_ghosts
from pardft.storage.records import Result
from pardft.units import ANGSTROM, EV

_USUAL_ORDER = 12
_COARSEST = 0.6 * ANGSTROM  # far beyond any use, so a slip of the unit


@dataclass
class GridFacts(Result):
    @dataclass
    class Basis(Result):
        mesh: tuple[int, ...]
        spacings: Annotated[Array, ANGSTROM]
        order: int

    basis: Basis
    fft_grid: tuple[int, ...]


def _refuse_the_unsupported(request: Request) -> None:
    source, settings, needs, model, *_ = request
    present = {
        "spin-orbit coupling or non-collinear spin": model.spinors,
        "DFT+U": model.hubbard,
        "a cell that relaxes or follows a pressure": needs.strain,
        "output.orbitals": settings.output.orbitals,
        "basis.walls = false": settings.basis.walls is False,
        "basis.projectors = reciprocal": settings.basis.projectors == "reciprocal",
    }
    if obstacle := first_obstacle(present) or obstacle_to_a_mesh(model):
        raise InputError(f"{source.name}: {obstacle} is not supported with basis.kind = grid; use plane waves")
    for other in filter(source.has, ("basis.cutoff", "basis.mesh") if settings.basis.spacing else ()):
        raise InputError(f"{source.where('basis.spacing')}: {other} sets the spacing too; keep one of them")
    if settings.basis.mesh and (settings.basis.mesh[0] % 2 or max(settings.basis.mesh) > MOST_POINTS_ON_AN_AXIS):
        raise InputError(
            f"{source.where('basis.mesh')}: the first count must be even, and none above {MOST_POINTS_ON_AN_AXIS}"
        )


def _without_ghosts(request: Request, spacing: float, order: int, is_given: bool) -> float:
    depths = {label: -float(pseudo.local.min()) for label, pseudo in request.model.pseudos.items() if pseudo.projectors}
    deepest = max(depths, key=depths.__getitem__, default=None)
    if deepest is None or spacing <= (safe := spacing_without_ghosts(max(depths[deepest], 1), order)):
        return spacing
    if not is_given:
        request.source.notes.append(
            f"chose the spacing of {safe / ANGSTROM:.3f} Å that the local potential of {deepest} needs"
        )
        return safe
    request.source.warnings.append(
        f"on a mesh this coarse, the local potential of {deepest} may bind false states, and results may be far off; "
        f"a basis.spacing of {safe / ANGSTROM:.3f} Å is safe"
    )
    return spacing


@dataclass(frozen=True)
class GridBasis(PlaneWaveBasis):
    libraries = frozenset({"scipy"})

    spacings: tuple[float, ...] = ()

    @classmethod
    def chosen(cls, request: Request, world: Comm) -> tuple[Self, Layout]:
        _refuse_the_unsupported(request)
        source, settings, needs, model, sampler, *_ = request
        keys, lengths = settings.basis, np.linalg.norm(sampler.model.structure.cell, axis=1)
        spacing = float((lengths / keys.mesh).max()) if keys.mesh and not keys.cutoff else keys.spacing
        is_given, order = bool(spacing or keys.cutoff), keys.order or _USUAL_ORDER
        spacing = spacing or spacing_for(choose_cutoff(source, settings, needs, model))
        spacing = _without_ghosts(request, spacing, order, is_given)
        if not lengths.max() / MOST_POINTS_ON_AN_AXIS < spacing < _COARSEST:
            raise InputError(
                f"{source.where('basis.spacing')}: {spacing / ANGSTROM:.3g} Å makes no usable mesh; 0.1 to 0.25 Å are "
                "usual"
            )
        mesh = world.decide(lambda: mesh_with(sampler, spacing, order, keys.mesh))
        cutoff, nyquist = cutoff_for(spacing), mesh.nyquist(model.structure)
        density_cutoff = choose_density_cutoff(source, settings, model, cutoff)
        if not settings.basis.density_cutoff:  # the fields are to have all that the filter lets through
            density_cutoff = max(density_cutoff, (FILTER_END * nyquist) ** 2 / 2)
        basis, layout = cls._discretized(request, world, cutoff, density_cutoff, mesh)
        mesh_projectors(mesh_form_factors(model, mesh, density_cutoff), nyquist)  # which may be refused
        return replace(basis, spacings=tuple(np.linalg.norm(mesh.steps(model.structure), axis=1))), layout

    @property
    def mesh(self) -> Mesh:
        assert self.sampling.mesh is not None
        return self.sampling.mesh

    @property
    def facts(self) -> Result:
        return GridFacts(
            GridFacts.Basis(self.mesh.shape, np.array(self.spacings), self.mesh.order), self.sampling.shape
        )

    def described(self, model: Model) -> dict[str, str]:
        return {
            "Mesh": f"{' × '.join(map(str, self.mesh.shape))} = {prod(self.mesh.shape)} points",
            "Spacing": ", ".join(f"{step / ANGSTROM:.4f}" for step in self.spacings) + " Å",
            "Finite differences": f"of order {self.mesh.order}",
            "Cutoff of the density": f"{self.sampling.density_cutoff / EV:.1f} eV",
            "FFT grid of the density": " × ".join(map(str, self.sampling.shape)),
        }

    @property
    def lasting_choices(self) -> Table:
        return {"basis.fft_grid": list(self.sampling.shape)}

    @property
    def same_cutoffs(self) -> Table:
        return super().same_cutoffs | {"basis.spacing": None}

    def keys_for_a_supercell(self, sizes: tuple[int, ...]) -> Table:
        return (
            super().keys_for_a_supercell(sizes)
            | self.same_cutoffs
            | {"basis.mesh": np.multiply(self.mesh.shape, sizes).tolist()}
        )

    def keys_for_another_cell(self) -> Table:
        return super().keys_for_another_cell() | {"basis.mesh": None}
