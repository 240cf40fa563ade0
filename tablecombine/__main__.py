import sys

from tablecombine.cli.main import main

sys.exit(main())
