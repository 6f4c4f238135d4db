"""``python -m hjbfd``."""

import sys

from hjbfd._cli import main

if __name__ == "__main__":
    sys.exit(main())
