"""``python -m triqs_liouvillian``: the same as the command ``triqs-liouvillian``."""

import sys

from ._command.main import main

if __name__ == "__main__":
    sys.exit(main())
