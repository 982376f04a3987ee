"""`python -m pardft`."""

from pardft.cli.main import main

raise SystemExit(main())
