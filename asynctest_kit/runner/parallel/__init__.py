"""`-j`: a pool hands out tests, and worker processes run them."""
