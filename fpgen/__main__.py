"""`python -m fpgen` is the `fpgen` command."""

import sys

from fpgen.cli import main

sys.exit(main())
