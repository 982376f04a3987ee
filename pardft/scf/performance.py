from pardft.parallel.layout import Layout
from pardft.scf.workload import Workload


def best_layout(work: Workload, ranks: int, memory: float) -> Layout:
    return next(layout for layout in Layout.all_of(ranks) if layout.k <= work.channels)
