"""The entry point. Whatever goes wrong, and on whichever rank, it ends the job with one message."""

import sys
import time
import traceback
from contextlib import nullcontext, redirect_stdout
from importlib import import_module

from pardft.cli.arguments import command_of, parse_arguments
from pardft.cli.process import catch_stop_signals, prepare_process
from pardft.errors import PardftError


def main() -> int:
    start = time.time()
    prepare_process()
    if command_of(sys.argv[1:]) == "run":
        catch_stop_signals()
    try:
        from pardft.parallel.comm import Comm
        from pardft.parallel.failure import Failure, launcher_mismatch
    except (ImportError, RuntimeError) as error:
        reason = str(error).splitlines()[0]
        print(f"pardft: error: MPI cannot be loaded ({reason}); load your MPI, or `pip install mpich`", file=sys.stderr)
        return 1

    world = Comm.world()
    if mismatch := launcher_mismatch(world):
        number, explanation = mismatch
        if number:
            time.sleep(1)  # the launcher may end the first process, which is to explain, when this one ends
        else:
            print(f"pardft: error: {explanation}", file=sys.stderr)
        return 1

    failure = Failure(world)
    try:
        with nullcontext() if world.is_root else redirect_stdout(None):
            arguments = parse_arguments(sys.argv[1:])
        exit_code: int = import_module(f"pardft.cli.{arguments.command}").execute(arguments, world, start)
    except PardftError as error:
        return failure.end(str(error), error.exit_code)
    except KeyboardInterrupt:
        return 130
    except MemoryError:
        return failure.end("out of memory; use more nodes, or a layout with more ranks along g", 1)
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-3:]
        where = " < ".join(f"{frame.filename.rpartition('pardft/')[2]}:{frame.lineno}" for frame in reversed(place))
        if sys.flags.dev_mode:
            traceback.print_exc()
        return failure.end(f"{type(error).__name__}: {error} (at {where}). Please report this, with the input", 1)
    return exit_code
