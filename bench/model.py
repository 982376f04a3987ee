"""The performance model: `check` sets its counts beside the real code's, and `predict` prints what it says."""

import os
import sys
from dataclasses import replace
from itertools import islice

from common import SHARED, command, timed_run

from pardft.cli.process import prepare_process

prepare_process()
SPEED = SHARED / "cases" / "speed"


def plan_of(case, world, layout=None, ranks=None):
    from pardft.input.reading import read_input
    from pardft.runs.plan import Machine, make_plan

    return make_plan(read_input(SPEED / f"{case}.pwi", [], None), world, layout, ranks and Machine(ranks, float("inf")))


def count(case, layout):
    """On every rank: run, and compare the traffic of iterations 2 to 4 with the model's."""
    from pardft.parallel.comm import Comm, traffic
    from pardft.parallel.layout import Layout
    from pardft.parallel.stop import StopRequest
    from pardft.runs import performance

    world = Comm.world()
    plan = plan_of(case, world, Layout.parse(layout))
    states = plan.solution(world).iterate(plan.tolerance, StopRequest(world))
    next(states)
    traffic.clear()
    done = len(list(islice(states, 3)))
    modelled = performance.count_traffic(plan.workload, plan.layout, performance.Effort())
    cells = []
    for what, unit in (("messages", 1), ("bytes", 1e6)):
        real = sum(value for key, value in traffic.items() if key[1] == what) / done
        cells += [max(world.gather(real)) / unit, sum(v for key, v in modelled.items() if key[1] == what) / unit]
    if world.is_root:
        print(f"| {case} | {layout} | " + " | ".join(f"{cell:.0f}" for cell in cells) + " |")


def check():
    print("| Case | Layout | Messages | Modelled | MB | Modelled |\n" + "|---" * 6 + "|")
    for case, layout in [
        ("si64-gamma", "g=8"), ("si64-gamma", "band=2,g=8"),
        ("tio2-lowsym", "k=2,band=2,g=2"), ("tio2-lowsym", "k=4,g=4"),
    ]:  # fmt: skip
        ranks = 1
        for axis in layout.split(","):
            ranks *= int(axis.split("=")[1])
        print(
            timed_run(command(ranks, "count", case, layout, program=[os.path.abspath(__file__)]))[0], end="", flush=True
        )


def predict():
    from pardft.parallel.comm import Comm
    from pardft.runs.performance import best_layout, iteration_seconds

    si64 = plan_of("si64-gamma", Comm(), ranks=1).workload

    def enlarged(factor):
        """With each side that many times as long."""
        sizes = ("bands", "coefficients", "points", "density_vectors", "projectors", "starting_orbitals")
        changes = {name: getattr(si64, name) * factor**3 for name in sizes}
        return replace(si64, columns=si64.columns * factor**2, shape=(72 * factor,) * 3, **changes)

    print("| System | Ranks | Layout | Iteration (s) | Efficiency | Largest part |\n" + "|---" * 6 + "|")
    systems = {"fe-spin": plan_of("fe-spin", Comm(), ranks=1).workload, "Si 512": enlarged(2), "Si 4096": enlarged(4)}
    for name, work in systems.items():
        alone = sum(iteration_seconds(work, best_layout(work, 1, float("inf"))).values())
        for ranks in (2, 64, 512, 4096):
            layout = best_layout(work, ranks, float("inf"))
            parts = iteration_seconds(work, layout)
            total, largest = sum(parts.values()), max(parts, key=parts.get)
            share = f"{largest} {parts[largest] / total:.0%}"
            print(f"| {name} | {ranks} | {layout} | {total:.3g} | {alone / ranks / total:.0%} | {share} |")
    for factor in (1, 2, 3, 4):
        work = enlarged(factor)
        for ranks in (2**n for n in range(14)):
            parts = iteration_seconds(work, best_layout(work, ranks, float("inf")))
            if parts["replicated"] > parts["matrix products"] + parts["orbital FFTs"]:
                print(f"{work.bands} bands: the replicated work exceeds the shared from {ranks} ranks")
                break


if __name__ == "__main__":
    {"check": check, "predict": predict, "count": count}[sys.argv[1] if sys.argv[1:] else "predict"](*sys.argv[2:])
