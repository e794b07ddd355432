"""A broken test and a sound one for each of the kit's checks.

A class's docstring is its row in the table. `test_broken` must fail with a report that holds each
of `signs`, and `test_sound` must pass. Neither may depend on the speed of the machine.
"""
