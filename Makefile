PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# More workers than cores, as many tests spend their time waiting for a deadline.
WORKERS ?= 4
PYTEST := $(BIN)/python -m pytest -n $(WORKERS)

.PHONY: demo test test-slow lint coverage conformance bench stacks run-stacks

demo: $(VENV)/.has-examples
	$(BIN)/python -m kit.testing -v examples

test: $(VENV)/.has-test
	$(PYTEST) --dist worksteal -m "not slow" $(PYTEST_FLAGS)

test-slow: $(VENV)/.has-test
	$(PYTEST) --dist loadgroup -m slow $(PYTEST_FLAGS)

lint: $(VENV)/.has-test $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The plugin goes into the environment, as tests start processes with a PYTHONPATH of their own.
# The 10,000 tests of test_flat.py outlast their time limit under a tracer.
coverage: $(VENV)/.has-test
	cp tests/coverage_plugin/bare_threads.py $(VENV)/lib/python*/site-packages/
	$(BIN)/coverage erase
	$(BIN)/coverage run -m pytest --deselect tests/cases/test_flat.py $(PYTEST_FLAGS)
	$(BIN)/coverage combine --quiet
	$(BIN)/coverage report --show-missing --skip-covered

# It has an environment of its own, as pytest-django would change how the other tests run.
stacks:
	$(MAKE) run-stacks VENV=$(VENV)-stacks

run-stacks: $(VENV)/.has-stacks
	$(BIN)/python -m tests.stacks.services -n 3 $(PYTEST_FLAGS)

conformance: $(VENV)/.has-test
	$(BIN)/python -m conformance

bench: $(VENV)/.has-test
	$(BIN)/python -m benchmarks $(BENCH_FLAGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra in setup.cfg.
$(VENV)/.has-%: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
