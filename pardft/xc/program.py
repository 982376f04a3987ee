"""Running expressions on arrays."""

from collections.abc import Sequence

import numpy as np

from pardft.xc.autodiff import Expression, Value, in_order

CHUNK = 3000  # points at a time, so that all registers stay in the second-level cache


class Program:
    """A straight list of ufunc calls on registers of CHUNK points, which are reused as their values expire."""

    def __init__(self, inputs: Sequence[Expression], results: Sequence[Value]) -> None:
        nodes = in_order(results)
        last_use = {operand: node for node in nodes for operand in node.operands}
        self.inputs = np.ones((len(inputs), CHUNK))
        register, free = dict(zip(inputs, self.inputs, strict=True)), []
        self._calls = []
        for node in nodes:
            arguments = [register[x] if isinstance(x, Expression) else np.array(float(x)) for x in node.operands]
            expired = (x for x in dict.fromkeys(node.operands) if x in register and x.ufunc and last_use[x] is node)
            free += [register[x] for x in expired if x not in results]
            register[node] = free.pop() if free else np.empty(CHUNK)
            self._calls.append((node.ufunc, (*arguments, register[node])))
        self.results = [register[x] if isinstance(x, Expression) else np.full(CHUNK, float(x)) for x in results]

    def run(self) -> None:
        """Compute `results` from `inputs`."""
        for ufunc, arguments in self._calls:
            ufunc(*arguments)
