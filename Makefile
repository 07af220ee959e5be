PYTHON ?= python3
BIN := .venv/bin
CONSTRAINTS := config/constraints.txt

.PHONY: demo test lint docs upgrade fresh interop trial bench clean

demo: .venv/run
	$(BIN)/slurryd demo $(ARGS)

# Many tests wait on sockets, so there are more workers than a small machine has cores.
test: .venv/dev
	$(BIN)/pytest -q -n 4 --dist worksteal $(ARGS)

# mypy and import-linter cannot follow the package-dir mapping, so they read the source through links.
lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	mkdir -p .venv/links/slurryd
	for d in config daemon drivers models systemd; do ln -sfn ../../../$$d .venv/links/slurryd/$$d; done
	PYTHONPATH=.venv/links $(BIN)/lint-imports --no-cache
	$(BIN)/mypy -p slurryd

# The manual's tables of settings, signals and alarms. A test fails while they are out of date.
docs: .venv/dev
	$(BIN)/python -m tests.reference

# Takes the newest versions that pyproject.toml allows. They are written down only if the tests pass.
upgrade:
	$(PYTHON) -m venv --clear .venv
	$(BIN)/pip install -q -e '.[dev]'
	$(BIN)/pytest -q -n 4 --dist worksteal $(ARGS)
	echo '# The versions that the tests passed with. `make upgrade` writes this file.' > .venv/tested
	$(BIN)/pip list --format freeze --exclude slurryd --exclude pip >> .venv/tested
	mv .venv/tested $(CONSTRAINTS)
	touch .venv/run .venv/dev

fresh:
	PYTHON=$(PYTHON) .ci/fresh-install

interop: .venv/dev
	tests/interop/install
	$(BIN)/pytest -q -n 3 --dist worksteal -m interop tests/interop $(ARGS)

trial: .venv/dev
	$(BIN)/python -m tests.trial $(ARGS)

bench: .venv/dev
	$(BIN)/python -m tests.benchmarks $(ARGS)

clean:
	rm -rf .venv build dist *.egg-info

.venv/run: pyproject.toml $(CONSTRAINTS)
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -c $(CONSTRAINTS) -e .
	touch $@

.venv/dev: .venv/run
	$(BIN)/pip install -q -c $(CONSTRAINTS) -e '.[dev]'
	touch $@
