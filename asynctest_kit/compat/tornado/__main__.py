"""`python -m asynctest_kit.compat.tornado`, in place of `python -m tornado.testing`."""

from asynctest_kit.compat.tornado.program import main

if __name__ == "__main__":
    main()
