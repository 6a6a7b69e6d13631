"""`python -m jaxis`."""

import sys

from jaxis._batch.cli import main

sys.exit(main())
