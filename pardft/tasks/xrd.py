"""`task = "xrd"`: the powder pattern of the structure."""

from dataclasses import dataclass, replace

from pardft.analysis.xrd import powder_pattern
from pardft.crystal.elements import element_of
from pardft.errors import InputError
from pardft.input import values as v
from pardft.input.schema import TaskKeys, key
from pardft.input.source import Source
from pardft.output.figures import Style
from pardft.output.folder import OutputFolder
from pardft.output.log import Log
from pardft.output.plots import plot_results
from pardft.output.results import Outcome, StructureFacts, write_results
from pardft.output.tables import format_table, write_table
from pardft.parallel.comm import Comm
from pardft.runs.build import build_pseudopotentials, build_structure
from pardft.runs.task import StructureTask
from pardft.units import ANGSTROM


@dataclass(frozen=True)
class XrdKeys(TaskKeys):
    section = "xrd"

    wavelength: float = key(v.LENGTH, 1.5406, "The default is copper's Kα₁.")
    largest_angle: float = key(v.POSITIVE, 90, "2θ in degrees.")


def run(source: Source, output: OutputFolder | None, log: Log) -> None:
    settings = source.settings()
    structure, keys = build_structure(source, settings), settings.of(XrdKeys)
    if not all(structure.periodic):
        raise InputError(f"{source.name}: the task xrd is not supported for a structure that is not periodic")
    if keys.largest_angle >= 180:
        raise InputError(f"{source.where('xrd.largest_angle')}: it must be below 180 degrees")
    elements = {label: element_of(label) or label for label in structure.atoms_of}
    if elements.keys() <= source.pseudo_files.keys():
        elements = {label: pseudo.element for label, pseudo in build_pseudopotentials(source, structure).items()}
    of_elements = replace(structure, species=tuple(elements[label] for label in structure.species))
    pattern = powder_pattern(of_elements, keys.wavelength, keys.largest_angle).saved()
    if output is None:
        return
    output.make(Comm())
    output.move_aside()
    log.save_to(output.log)
    headings = ["2θ (degrees)", "d (Å)", "intensity", "multiplicity", "h", "k", "l"]
    columns = list(pattern.values())[1:]
    log.heading(
        f"Powder pattern of {structure.formula} at {keys.wavelength / ANGSTROM:g} Å; h, k, l are of the "
        "conventional cell"
    )
    log(format_table(headings, columns, 5))
    for note in source.notes:
        log.note(note)
    for warning in source.warnings:
        log.warn(warning)
    results = Outcome(converged=True).saved() | StructureFacts.of(structure, source).saved()
    results |= {"xrd": pattern, "warnings": log.warnings}
    write_table(output.path / "xrd.dat", headings, columns)
    write_results(output.results, results)
    plot_results(results, output.path, Style(**vars(settings.plot)))


XRD = StructureTask(run=run, keys=XrdKeys)
