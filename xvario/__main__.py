"""``python -m xvario``: the command line, or without arguments its demonstration."""

import sys

from xvario.cli.main import main

if __name__ == "__main__":
    main(sys.argv[1:] or ["demo"], prog_name="xvario")
