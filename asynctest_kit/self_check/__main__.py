"""The program that `python -m kit.testing --self-check` starts."""

import sys

from asynctest_kit.self_check.command import main

sys.exit(main())
