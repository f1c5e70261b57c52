"""`python -m jaxcg`."""

import sys

from jaxcg.lab.cli import main

if __name__ == "__main__":
    sys.exit(main())
