"""The `tablecombine` command: choose a subcommand, run it, and turn failures into exit statuses.

Each subcommand is a module here with `add_arguments(parser)` and `run(args) -> int`. Only the one asked for is
imported, which keeps start-up short.
"""

import argparse
import ctypes
import gc
import importlib.util
import os
import sys
import warnings
from collections.abc import Sequence

from tablecombine.errors import ConvergenceError, ConvergenceWarning, InputError
from tablecombine.version import __version__

_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4
COMMANDS = {
    "init": "inspect tables and write an analysis file for them",
    "example": "write a bundled analysis into a folder",
    "check": "say what the tables can and cannot determine",
    "fit": "combine the tables into one model",
    "predict": "predict any margin from a saved fit",
    "complete": "give the counts that nobody published, from a saved fit",
    "lifetable": "turn a saved fit into a life table",
    "report": "show a saved fit as one HTML page",
    "test": "test terms or linear hypotheses of a saved fit, or give ratios",
    "diagnose": "profile intervals, rival maxima, hidden mixes and disagreement between sources",
    "anova": "test terms in sequence or one at a time, or compare saved fits",
    "select": "search for a model",
    "matrices": "write W, Z, X and the rows of X's inverse as Matrix Market files",
    "rates": "Andersen's analysis of a two-way table of rates",
    "heterogeneity": "Solomon's variance factor and tests of uniformity",
    "duplicates": "Beard and Perks's variance and distribution of claims with duplicate policies",
    "lapses": "Renshaw and Haberman's models of lapse rates",
    "cohorts": "the force of decrement of a mixed cohort",
    "reproduce": "recompute a paper's figures",
}


def _parser(chosen: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="tablecombine", description="Combine count tables that were aggregated differently into one model."
    )
    parser.add_argument("--version", action="version", version=f"tablecombine {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, purpose in COMMANDS.items():
        command = commands.add_parser(name, help=purpose, description=purpose[0].upper() + purpose[1:] + ".")
        if name == chosen:
            module = importlib.import_module(f"tablecombine.cli.{name}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    try:
        args = _parser(words[0] if words else None).parse_args(words)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # a command says so itself
            status: int = args.run(args)
        sys.stdout.flush()
        return status
    except InputError as error:
        return _fail(str(error), 2)
    except ConvergenceError as error:
        return _fail(str(error), 3)
    except KeyboardInterrupt:
        print("\ntablecombine: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error), 2)
    except MemoryError:
        return _fail("out of memory. Use coarser bands, fewer dimensions or fewer interactions.", 2)


def command() -> int:
    """`main` as a process of its own, where collecting garbage during imports and at exit is a tenth of a small fit."""
    gc.set_threshold(1_000_000)  # the imports make about half as many objects
    _keep_freed_memory()
    try:
        if sys.argv[1:] and not {"-h", "--help", "--version"} & set(sys.argv):
            _put_off("numpy", "f2py", "testing")
        return main()
    finally:
        gc.freeze()


def _keep_freed_memory() -> None:
    """Tell glibc to reuse the memory of large arrays. Taking each anew from the system is a tenth of a large fit."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_MMAP_MAX, 0)
        mallopt(_M_TRIM_THRESHOLD, 2**30)


def _put_off(package: str, *modules: str) -> None:
    """Run these modules only when they are used. SciPy imports every name in NumPy, even its Fortran compiler."""
    parent = importlib.import_module(package)
    for name in modules:
        spec = None if f"{package}.{name}" in sys.modules else importlib.util.find_spec(f"{package}.{name}")
        if spec is not None and spec.loader is not None:
            spec.loader = importlib.util.LazyLoader(spec.loader)
            sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
            setattr(parent, name, module)


def _fail(message: str, status: int) -> int:
    print(f"tablecombine: error: {message}", file=sys.stderr)
    return status
