"""What the rarer theories cannot be combined with: local orbital potentials, orbital-free DFT, direct minimisation."""

from pardft.crystal.kpoints import KPoints
from pardft.errors import refuse
from pardft.input.schema import ORBITALS, PLANE_WAVES, Settings
from pardft.input.source import Source
from pardft.methods.grid.direct import obstacle_to_minimizing
from pardft.model.model import Model
from pardft.pseudo.library import LIBRARY_PREFIX, LOCAL
from pardft.runs.task import task_of
from pardft.xc.catalogue import functional, parent_of


def refuse_unsupported_theory(source: Source, settings: Settings, model: Model, kpoints: KPoints) -> None:
    xc, other_basis = model.functional, {f"basis.kind = {settings.basis.kind}": settings.basis.kind != PLANE_WAVES}
    if xc.local:
        refuse(f"{source.name}: {xc.name}", other_basis | {"tetrahedra": model.tetrahedra and xc.local == "oep"})
        share = "2 %" if xc.local == "oep" else "10 %; oep does better"
        source.warnings.append(
            f"with {xc.name} the forces and the stress may differ from the energy's slopes by {share}"
        )
    if xc.is_corrected:
        obstacles: dict[str, object] = {
            "a periodic direction": any(model.structure.periodic) or not kpoints.is_gamma,
            "smearing or given occupations": model.free_occupations or model.occupations is not None,
            "symmetry.enabled = true": settings.symmetry.enabled,
            "oep outside the atom; use kli": xc.local == "oep",
        }
        refuse(f"{source.name}: the self-interaction correction", obstacles)
    if model.is_orbital_free:
        has_projectors = any(pseudo.projectors for pseudo in model.pseudos.values())
        obstacles = {
            f"the task {settings.task}": not task_of(settings).needs_no_orbitals,
            "nonlocal pseudopotentials; give local ones, or none": has_projectors,
            "spin; set spin.polarized = false": model.moments is not None or model.spinors,
            f"{xc.name}, {xc.kind}": xc.needs_orbitals or xc.uses_kinetic,
            "DFT+U": model.hubbard,
            "scf.algorithm = mixing": settings.scf.algorithm == "mixing",
        }
        refuse(f"{source.name}: orbital-free DFT", other_basis | obstacles)
        source.warnings += [
            f"orbital-free DFT has no use for [{name}]" for name in ("kpoints", "occupations") if source.table.get(name)
        ]
    if any(name.startswith(LIBRARY_PREFIX) for name, _ in source.pseudo_files.values()) and (
        model.is_orbital_free or settings.pseudopotentials.kind == LOCAL
    ):
        source.warnings.append("the library's local potentials are models, and may miss a lattice constant by 15 %")
    all_electrons = {"basis.kind = orbitals": settings.basis.kind == ORBITALS}
    if settings.scf.algorithm == "direct":
        refuse(f"{source.name}: direct minimisation", all_electrons, obstacle_to_minimizing(model))
    if settings.scf.mixing == "broyden":
        refuse(f"{source.name}: Broyden's mixing", all_electrons)
    if settings.evaluate:
        obstacles = {name: name != "cs" and parent_of(functional(name).name) != name for name in settings.evaluate}
        obstacles |= {
            "ultrasoft or PAW data; set pseudopotentials.kind = norm-conserving": model.is_augmented,
            "spinors": model.spinors,
        }
        refuse(f"{source.name}: the key evaluate", other_basis | obstacles)
