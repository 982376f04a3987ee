"""What the log says."""

import time

import numpy as np

from pardft import timing
from pardft.arrays import Array
from pardft.crystal.freedom import Freedom
from pardft.crystal.structure import Structure
from pardft.kernels import kernels
from pardft.maths.pauli import XYZ
from pardft.methods.observables import Observables
from pardft.model.electric_field import field_vector
from pardft.model.model import Model
from pardft.output.log import Log
from pardft.parallel.comm import Comm
from pardft.parallel.machine import peak_memory
from pardft.runs.forecast import Forecast
from pardft.runs.plan import Plan
from pardft.scf.state import State
from pardft.storage.hdf5 import io_driver
from pardft.units import ANGSTROM, DEBYE, EV, GPA, RYDBERG, VOLT_PER_ANGSTROM


def _row(values: object, decimals: int = 6) -> str:
    return "".join(f"{value:{decimals + 7}.{decimals}f}" for value in np.round(np.asarray(values), decimals) + 0.0)


def report_matrix(log: Log, label: str, rows: object, decimals: int = 6) -> None:
    for index, row in enumerate(np.asarray(rows)):
        log.item("" if index else label, _row(row, decimals))


def report_atoms(log: Log, model: Model, heading: str, values: Array, decimals: int = 6) -> None:
    log.heading(f"  {heading}")
    for number, (species, row) in enumerate(zip(model.structure.species, values, strict=True), 1):
        log.item(f"{number:5} {species}", _row(np.atleast_1d(row), decimals))


def report_structure(log: Log, title: str, structure: Structure, freedom: Freedom) -> None:
    log.heading(title)
    if any(structure.periodic):
        lengths = np.linalg.norm(structure.cell, axis=1)
        cosines = (structure.cell @ structure.cell.T / np.outer(lengths, lengths))[[1, 0, 0], [2, 2, 1]]
        log.item("a, b, c (Å)", _row(lengths / ANGSTROM))
        log.item("α, β, γ (degrees)", _row(np.degrees(np.arccos(cosines))))
        report_matrix(log, "Cell (Å)", structure.cell / ANGSTROM)
        log.item("Volume", f"{structure.volume / ANGSTROM**3:.4f} Å³")
    log.heading("  Positions (Å)" + ", and in lattice vectors" * any(structure.periodic))
    for atom, species in enumerate(structure.species):
        row = _row(structure.positions[atom] / ANGSTROM) + _row(structure.fractional[atom]) * any(structure.periodic)
        log.item(f"{atom + 1:5} {species}", row + {0: "   fixed", 3: ""}.get(freedom.counts[atom], "   partly fixed"))


def report_plan(log: Log, plan: Plan, forecast: Forecast) -> None:
    model, basis, structure = plan.model, plan.sampling, plan.model.structure
    log.heading("System")
    if plan.settings.title:
        log.item("Title", " ".join(plan.settings.title.split()))
    log.item("Atoms", structure.formula)
    report_matrix(log, "Cell (Å)", structure.cell / ANGSTROM)
    log.item("Volume", f"{structure.volume / ANGSTROM**3:.4f} Å³")
    if not all(structure.periodic):
        vectors = " and ".join(str(axis + 1) for axis in range(3) if structure.periodic[axis])
        log.item("Periodic", f"along vector {vectors} only" if vectors else "no: an isolated system")
    if plan.freedom.fixes_atoms:
        for label, atoms in (
            ("Fixed atoms", plan.freedom.counts == 0),
            ("Partly fixed atoms", plan.freedom.counts % 3),
        ):
            if atoms.any():
                log.item(label, " ".join(map(str, np.flatnonzero(atoms) + 1)))
    for species, pseudo in () if model.has_all_electrons else model.pseudos.items():
        log.item(
            f"Pseudopotential {species}",
            f"{plan.source.pseudo_files[species][0]} ({pseudo.kind}, valence {pseudo.charge:g})",
        )
    log.item("Functional", model.functional.name + (f" with {model.dispersion.method}" if model.dispersion else ""))
    for fraction, omega in model.functional.exact:
        screened = f", screened with ω = {omega * ANGSTROM:.4g}/Å" if omega else ""
        log.item("Exact exchange", f"{fraction:g}{screened}")
    for (species, shell), strength in model.hubbard.strengths.items() if model.hubbard else ():
        log.item(f"Hubbard U on {species} {shell}", f"{strength / EV:g} eV, {plan.settings.hubbard.projectors}")
    if (field := field_vector(model.field, structure)).any():
        log.item("Electric field (V/Å)", _row(field / VOLT_PER_ANGSTROM))
    for part in model.field:
        if part.peak is not None:
            correction = "with" if part.corrects_dipole else "without"
            falls = f"falls from {part.peak:.4g} to {(part.peak + part.fall) % 1:.4g} of vector {part.axis + 1}"
            log.item("Sawtooth", f"{falls}, {correction} a dipole correction")
    log.item("Electrons", f"{model.electrons:g}" + (f" (charge {model.charge:+g})" if model.charge else ""))
    moment = "free" if model.total_moment is None else f"fixed at {model.total_moment:g}"
    words = [model.spin.name, *["spin-orbit coupling"] * model.spin_orbit]
    words += ["directions constrained" if model.held_moments else f"moment {moment}"] * model.spin.is_magnetic
    log.item("Spin", ", ".join(words))
    smearing = f"{plan.identity['smearing']} smearing of {model.width / EV:.4g} eV"
    log.item("Occupations", smearing if model.smearing else model.tetrahedra or "fixed")

    log.heading("Basis")
    for label, text in plan.basis.described(model).items():
        log.item(label, text)
    log.item(
        "Symmetry", f"{basis.symmetry.name}, {len(basis.symmetry)} operations" if len(basis.symmetry) > 1 else "none"
    )
    log.item("k-points", f"{len(basis.kpoints)} irreducible")
    if basis.exchange:
        log.item("q-grid of exchange", f"{list(basis.exchange.grid)}, {basis.exchange.treatment}")
    log.item("Bands", basis.bands)

    if forecast.items:
        log.heading(f"Task {plan.settings.task}")
    for label, text in forecast.items.items():
        log.item(label, text)

    log.heading("Machine")
    log.item("Layout", f"{plan.layout} on {plan.layout.all_ranks} {'ranks' if plan.layout.all_ranks > 1 else 'rank'}")
    log.item("Memory per rank", f"{forecast.peak_bytes / 1e6:.0f} MB (estimated)")
    log.item("Checkpoint", f"up to {forecast.largest.checkpoint_bytes() / 1e6:.0f} MB, {io_driver()} driver")
    log.item("Kernels", kernels.description)
    notes, warnings = [*plan.source.notes, *basis.notes], [*plan.source.warnings, *basis.warnings]
    if notes or warnings:
        log()
    for note in notes:
        log.note(note)
    for warning in warnings:
        log.warn(warning)


def report_iteration_heading(log: Log, model: Model, tolerance: float) -> None:
    log.heading(f"Self-consistent field, to an error of {tolerance / EV:.1e} eV")
    moment = "   moment (μB)" + " along x, y and z" * model.spinors if model.spin.is_magnetic else ""
    log(f"  iteration    free energy (eV)   error (eV)   time (s){moment}")


def report_iteration(log: Log, state: State, start: float) -> None:
    """Collective."""
    totals = state.density.integrals()[1:].round(4) + 0.0
    moment = "".join(f"{value:14.4f}" for value in (totals[XYZ] if len(totals) == 3 else totals))
    log(
        f"{state.iteration:11}{state.free_energy / EV:20.8f}{state.error / EV:13.2e}{time.time() - start:11.1f}{moment}"
    )


def report_results(log: Log, model: Model, state: State, found: Observables) -> None:
    assert state.filling is not None
    log.heading("Results" if state.converged else "Results, NOT CONVERGED")
    for name, energy in found.energies.items():
        log.item(f"  {name}", f"{energy / EV:18.8f} eV")
    log.item("Free energy", f"{found.free_energy / EV:18.8f} eV = {found.free_energy / RYDBERG:.8f} Ry")
    if model.smearing:
        log.item("Energy at zero smearing", f"{found.energy / EV:18.8f} eV")
    label = "Fermi level" if model.free_occupations else "Highest occupied level"
    log.item(label, f"{state.filling.fermi_level / EV:14.4f} eV")
    if found.band_gap is not None:
        log.item("Gap on these k-points", f"{found.band_gap / EV:14.4f} eV{'' if found.band_gap else ': a metal'}")
    if found.moments is not None:
        log.item("Magnetic moment", f"{found.moments.total:14.4f} μB, absolute {found.moments.absolute:.4f} μB")
        if found.moments.vector is not None:
            log.item("  along x, y and z", f"   {_row(found.moments.vector, 4)}")
    if found.dipole is not None:
        log.item("Dipole (e Å)", f"{_row(found.dipole / ANGSTROM)} = {np.linalg.norm(found.dipole) / DEBYE:.4f} D")
    if found.moments is not None:
        report_atoms(log, model, "Moments, by Hirshfeld's shares (μB)", found.moments.of_atoms, 4)
    report_atoms(log, model, "Forces (eV/Å)", found.forces * ANGSTROM / EV)
    log()
    report_matrix(log, "Stress (GPa)", found.stress / GPA, 4)
    log.item("Pressure (GPa)", _row([found.pressure / GPA], 4))


def report_cost(log: Log, world: Comm, start: float) -> None:
    """Collective."""
    memory, total = world.max(peak_memory()), time.time() - start
    log.heading("Time on rank 0")
    parts = dict(timing.seconds)
    parts["writing the results"] = total - sum(parts.values())  # and the log; all else is timed
    for label, seconds in sorted(parts.items(), key=lambda part: -part[1]):
        if seconds >= 0.005:
            log.item(label, f"{seconds:10.2f} s {100 * seconds / total:4.0f} %")
    log.item("Total", f"{total:10.2f} s")
    log.item("Peak memory of a rank", f"{memory / 1e6:10.0f} MB")
