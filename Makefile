PYTHON ?= python3
BIN = .venv/bin

.PHONY: demo test test-windows lint

demo: .venv/.run
	$(BIN)/fcf-rig demo --preset find-site --model shared-drive --truth $(ARGS)

test: .venv/.dev
	$(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder $(ARGS)

# On Windows Python under Wine. It takes long, and is no part of .ci/run.
test-windows:
	PYTHON=$(PYTHON) tests/wine/run $(or $(ARGS),$(addprefix tests/rig/,daemon device store bridges cli))

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@ .venv/.run
