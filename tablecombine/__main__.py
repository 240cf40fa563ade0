import sys

from tablecombine.cli.main import command

sys.exit(command())
