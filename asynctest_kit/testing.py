"""The names of `asynctest_kit`, and `python -m asynctest_kit.testing`."""

import asynctest_kit

TYPE_CHECKING = False

if TYPE_CHECKING:
    from asynctest_kit import *  # noqa: F403
elif __name__ == "__main__":
    asynctest_kit.main()
else:
    __all__ = asynctest_kit.__all__
    __getattr__ = asynctest_kit.__getattr__
