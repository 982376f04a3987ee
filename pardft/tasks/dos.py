"""`task = "dos"`: the density of states, whole and projected on atomic orbitals, and Löwdin's charges."""

import numpy as np

from pardft.arrays import Array
from pardft.errors import InputError
from pardft.io.schema import Table
from pardft.planewave.lowdin import AtomicOrbitals, AtomicShell, atomic_shells
from pardft.planewave.orbitals import Orbitals
from pardft.pseudo.atom import labelled_orbitals
from pardft.scf.populations import on_atoms, populations
from pardft.scf.spectrum import Spectrum
from pardft.tasks.forecast import Forecast, forecast_of
from pardft.tasks.job import Job
from pardft.tasks.plan import Plan
from pardft.tasks.scf import ground_state
from pardft.tasks.sweep import band_headings, bands_to_show, check_sweep, sweep, sweep_bytes
from pardft.tasks.zone import Zone
from pardft.units import EV

_USUAL_SPAN = 25 * EV  # of the levels


def forecast(plan: Plan) -> Forecast:
    zone, count = Zone(plan, plan.settings.dos, "dos", _USUAL_SPAN), bands_to_show(plan, plan.settings.dos.bands)
    check_sweep(plan, zone.kpoints.points, count, "dos.bands")
    if count < max(plan.model.filled_bands):
        raise InputError(f"{plan.source.where('dos.bands')}: {count} bands cannot hold the electrons; ask for more")
    shells = sum(len(labelled_orbitals(plan.model.pseudos[label])) for label in plan.model.structure.species)
    curves = 150 * plan.model.spins * shells * zone.energies  # bytes, most of them while they are written as text
    needed = sweep_bytes(plan, len(zone.kpoints), count, 1 + shells) + zone.bytes + curves
    return forecast_of(plan, zone.describe(count), afterwards=needed, libraries=["matplotlib"])


def _lowdin(job: Job, shells: list[AtomicShell]) -> Table:
    model, log, table = job.plan.model, job.log, populations(job.solution)
    electrons, moments = table.sum(axis=(1, 2)), (table[..., 0] - table[..., -1]).sum(axis=1)
    by_shell: list[Table] = [{} for _ in electrons]
    for shell in shells:
        by_shell[shell.atom][shell.label] = table[shell.atom, shell.place]
    log.heading("Löwdin's analysis         charge (e)   moment (μB)   electrons")
    for atom, (species, charge) in enumerate(
        zip(model.structure.species, model.ionic_charges - electrons, strict=True)
    ):
        parts = ", ".join(f"{label} {values.sum():.3f}" for label, values in by_shell[atom].items())
        log.item(f"{atom + 1:5} {species}", f"{charge:10.4f}{moments[atom]:14.4f}   {parts}")
    spilling = 1 - electrons.sum() / model.electrons
    log.item("In no atomic orbital", f"{100 * spilling:10.2f} % of the electrons")
    return {"charges": model.ionic_charges - electrons, "moments": moments, "shells": by_shell, "spilling": spilling}


def run(job: Job) -> None:
    keys, world = job.plan.settings.dos, job.world
    zone = Zone(job.plan, keys, "dos", _USUAL_SPAN)
    found = ground_state(job)
    problem = job.solution.problem
    species, spins = problem.model.structure.species, problem.model.spins
    shells = atomic_shells(problem.model.structure, problem.species)
    job.results["lowdin"] = _lowdin(job, shells)

    def measure(spin: int, orbitals: Orbitals, levels: Array) -> Array:
        return np.column_stack([levels, AtomicOrbitals(orbitals.basis, problem.species).shares(orbitals, shells)])

    count = bands_to_show(job.plan, keys.bands, job.solution.state.bands)
    table = sweep(job, Spectrum(job.solution, 1e-7), zone.kpoints.points, count, measure, 1 + len(shells))
    levels = table[..., 0]
    edges = zone.edges(levels.min() - zone.margin, levels[..., -1].min() + zone.margin)
    states = np.zeros((spins, len(edges) - 1, 1 + len(shells)))
    for spin, band in list(np.ndindex(spins, count))[world.rank :: world.size]:
        values = np.column_stack([np.ones(len(zone.kpoints)), table[spin, :, band, 1:]])
        states[spin] += zone.density(levels[spin, :, band], values, edges)
    total, *on_shells = world.sum(states).transpose(2, 0, 1) * (2 / spins * EV)
    by_atom = on_atoms(problem, np.array(on_shells))

    projected: Table = {}
    for shell in shells:
        name = f"{species[shell.atom]} {shell.label}"
        projected[name] = projected.get(name, 0) + by_atom[shell.atom, shell.place]
    energies, complete = (edges[1:] + edges[:-1]) / 2 / EV, levels[..., -1].min() / EV
    counted = np.concatenate([[0], np.cumsum(total.sum(axis=0))]) * keys.step / EV
    fermi_level = job.results["fermi_level"]
    if found.band_gap == 0 and problem.model.total_moment is None:
        fermi_level = np.interp(problem.model.electrons, counted, edges) / EV
    if found.band_gap == 0 and complete < fermi_level:
        job.log.warn("the top band reaches below the Fermi level, so states may be missing there; raise dos.bands")
    job.results["dos"] = {
        "method": zone.method,
        "grid": zone.grid,
        "complete_below": complete,
        "fermi_level": fermi_level,
        "energies": energies,
        "total": total,
        "projected": projected,
    }
    job.log.heading("Density of states")
    job.log.item("Method", zone.describe(count)["Method"])
    job.log.item("Complete below", f"{complete:.2f} eV; dos.bands raises that")
    at_fermi_level = np.interp(fermi_level, energies, total.sum(axis=0))
    job.log.item("Fermi level", f"{fermi_level:.4f} eV, with {at_fermi_level:.4f} states/eV")
    columns = [zone.kpoints.points, zone.kpoints.weights, *levels / EV]
    headings = ["k1", "k2", "k3", "weight", *band_headings(levels)]
    job.write_table("dos-levels.dat", headings, columns)

    def write(file: str, curves: Table) -> None:
        names = [f"{name}{spin}" for name in curves for spin in ([":up", ":down"] if spins == 2 else [""])]
        job.write_table(file, ["energy (eV)", *names], [energies, *(c.T for c in curves.values())])

    write("dos.dat", {"total (1/eV)": total} | projected)
    each = {f"{s.atom + 1}:{species[s.atom]}:{s.label}": by_atom[s.atom, s.place] for s in sorted(shells)}
    write("dos-atoms.dat", each)
