PYTHON ?= python3
BIN = .venv/bin

.PHONY: demo test test-windows lint docs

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

docs: .venv/.dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/python -m mkdocs build --strict $(ARGS)

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@ .venv/.run
