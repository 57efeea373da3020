PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed

.PHONY: demo test scoreboard acceptance lowest benchmarks manual install

demo: $(INSTALLED)
	$(BIN)/dcvframe case=cstr

test: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/mkdocs build --strict --quiet
	$(BIN)/python -m compileall -q dcvframe plugins
	$(BIN)/pytest -n 2 --dist worksteal

# For some rows or other options: make scoreboard ARGS="cstr luus --store"
scoreboard: $(INSTALLED)
	$(BIN)/python -m scoreboard $(ARGS)

acceptance: $(INSTALLED)
	$(BIN)/pytest -rP -m "acceptance and not alone" -n 2 --maxschedchunk 1
	$(BIN)/pytest -rP -m "acceptance and alone" --durations 0

# The tests on the lowest version of each dependency that pyproject.toml allows.
lowest:
	$(PYTHON) -m venv build/lowest
	build/lowest/bin/pip install --quiet uv
	build/lowest/bin/uv pip install --quiet --python build/lowest --resolution lowest-direct \
		--editable ".[dask,fmu,gymnasium,opcua,optuna,slurm]"
	build/lowest/bin/pip install --quiet build control do-mpc ipywidgets psutil pytest \
		pytest-xdist setuptools==68 wheel
	build/lowest/bin/pytest -n 2 --dist worksteal

benchmarks: $(INSTALLED)
	$(BIN)/python benchmarks/run.py

manual: $(INSTALLED)
	$(BIN)/python docs/generate.py
	$(BIN)/mkdocs build --strict

install: $(INSTALLED)
	@echo 'Installed. Next: . .venv/bin/activate'

$(INSTALLED): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@
