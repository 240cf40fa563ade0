"""`tablecombine example`."""

import argparse
import shlex

from tablecombine.api.examples import example_names, write_example


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", default="fellingham-tolley", help=f"one of {', '.join(example_names())}")
    parser.add_argument("folder", nargs="?", help="where to write it (default: its name)")
    parser.add_argument("-o", "--output", metavar="FOLDER", help="the same as folder")


def run(args: argparse.Namespace) -> int:
    path = write_example(args.name, args.output or args.folder or args.name)
    print(f"Wrote {path} and its tables. Next: tablecombine fit {shlex.quote(str(path))}")
    return 0
