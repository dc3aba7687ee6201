PYTHON ?= python3
BIN := .venv/bin
FOLDERS := analysis broker cli deploy estimator experiments formats hardware nodes

.PHONY: install demo test test-fleet chaos lint bench constraints

install: .venv/installed
	@$(BIN)/dopplernet prepare

.venv/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "dopplernet needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	@touch $@

demo: install
	$(BIN)/dopplernet run walk --duration 60 --web 0 --open

# Many tests wait on real clocks, so more workers than cores pay off.
# Without bytecode, as under PYTHONDONTWRITEBYTECODE, each command that a test starts would compile the source again.
test: install
	@$(BIN)/python -m compileall -q $(FOLDERS)
	$(BIN)/pytest -n 4 --dist loadfile --no-loadscope-reorder -p tests.longest_first

# As root: it boots containers, and deploys to them over SSH.
test-fleet: install
	$(BIN)/pytest -m fleet

chaos: install
	$(BIN)/python -m dopplernet.experiments.chaos 0 1000
	$(BIN)/python -m dopplernet.experiments.chaos hours 24

lint: .venv/installed
	@mkdir -p .typing/dopplernet
	@for folder in $(FOLDERS); do ln -sfn ../../$$folder .typing/dopplernet/$$folder; done
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	PYTHONPATH=.typing $(BIN)/lint-imports

bench: install
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[bench]'
	$(BIN)/python -m dopplernet.experiments.bench.bench_network
	$(BIN)/python -m dopplernet.experiments.bench.bench_crowd
	$(BIN)/python -m dopplernet.experiments.bench.bench_faults
	$(BIN)/python -m dopplernet.experiments.bench.bench_gateway
	$(BIN)/python -m dopplernet.experiments.bench.bench_store
	$(BIN)/python -m dopplernet.experiments.bench.bench_accuracy
	$(BIN)/python -m dopplernet.experiments.bench.bench_integrity
	$(BIN)/python -m dopplernet.experiments.bench.bench_track
	$(BIN)/python -m dopplernet.experiments.bench.bench_survey
	$(BIN)/python -m dopplernet.experiments.bench.bench_offices
	$(BIN)/python -m dopplernet.experiments.bench.bench_signal
	$(BIN)/python -m dopplernet.experiments.bench.bench_radio
	$(BIN)/python -m dopplernet.experiments.bench.bench_rooms
	$(BIN)/python -m dopplernet.experiments.bench.bench_plan
	$(BIN)/python -m dopplernet.experiments.bench.bench_indoors
	$(BIN)/python -m dopplernet.experiments.bench.bench_echoes

# Pins the newest versions that pyproject.toml allows.
constraints:
	$(PYTHON) -m venv --clear build/pins
	build/pins/bin/python -m pip install --quiet '.[dev]'
	build/pins/bin/python -m pip freeze --exclude dopplernet > constraints.txt
