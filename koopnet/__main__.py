"""`python -m koopnet`."""

import sys

from koopnet.cli import main

if __name__ == "__main__":
    sys.exit(main())
