"""`python -m jaxsdp` is the `jaxsdp` command."""

import sys

from jaxsdp.cli.main import main

sys.exit(main())
