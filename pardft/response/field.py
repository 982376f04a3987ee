"""What the response to a uniform electric field gives."""

from dataclasses import dataclass

import numpy as np

from pardft.arrays import Array
from pardft.response.loop import Step
from pardft.storage.records import Progress


def field_patterns(atoms: int) -> Array:
    """A field along x, y and z, as perturbations."""
    return np.eye(3 * atoms + 3, dtype=complex)[-3:]


@dataclass
class FieldResponse(Progress):
    polarizability: Array  # (3, 3) of the electrons of a cell
    unscreened: Array  # the same without local fields
    born: Array  # the Born effective charges [atom, field, displacement]

    @staticmethod
    def of(step: Step, ionic_charges: Array) -> "FieldResponse":
        """From the converged response to `field_patterns`."""
        assert step.derivatives is not None and step.unscreened is not None
        electronic = step.derivatives[:, :-3].real.reshape(3, -1, 3).swapaxes(0, 1)
        screened = step.derivatives[:, -3:].real
        born = ionic_charges[:, None, None] * np.eye(3) - electronic
        return FieldResponse(-(screened + screened.T) / 2, -step.unscreened, born)
