PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint interop trial bench clean

demo: .venv/run
	$(BIN)/slurryd demo $(ARGS)

# Many tests wait on sockets, so there are more workers than a small machine has cores.
test: .venv/dev
	$(BIN)/pytest -q -n 4 --dist worksteal $(ARGS)

# mypy cannot follow the package-dir mapping, so it reads the source through links.
lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	mkdir -p .venv/links/slurryd
	for d in config daemon drivers models systemd; do ln -sfn ../../../$$d .venv/links/slurryd/$$d; done
	$(BIN)/mypy -p slurryd

interop: .venv/dev
	tests/interop/install
	$(BIN)/pytest -q -n 3 --dist worksteal -m interop tests/interop $(ARGS)

trial: .venv/dev
	$(BIN)/python -m tests.trial $(ARGS)

bench: .venv/dev
	$(BIN)/python -m tests.benchmarks $(ARGS)

clean:
	rm -rf .venv build dist *.egg-info

.venv/run: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -e .
	touch $@

.venv/dev: .venv/run
	$(BIN)/pip install -q -e '.[dev]'
	touch $@
