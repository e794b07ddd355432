"""The kit's changes to other libraries: how they are made, and the list of them all."""
