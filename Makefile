PYTHON ?= python3
BIN := .venv/bin
UV := build/uv/bin/uv
# Raspberry Pi OS is built on it.
DEBIAN ?= trixie
HOME_ASSISTANT ?= 2026.12.2
# Many tests wait on real clocks, so more workers than cores pay off.
SUITE := -n 6 --no-loadscope-reorder -p tests.workers
QUICK := -n 3 --dist worksteal -q -p tests.quick
# Between them, these reach the libraries that the quick tests do not. With `LOWEST_TESTS=tests`, all tests run.
LOWEST_TESTS ?= tests/broker/transport tests/cli/test_experiment.py tests/cli/test_export.py tests/cli/test_help.py \
	tests/cli/test_survey.py tests/deploy/fleet tests/formats/test_spreadsheets.py tests/nodes/gateway/test_server.py \
	tests/nodes/store/test_reader.py
FOLDERS := analysis broker cli deploy estimator experiments formats hardware jit nodes

# Without bytecode, each worker and each command that a test starts would compile the source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo quick test test-lowest test-fleet test-arm test-python313 test-home-assistant chaos lint bench constraints

install: .venv/installed
	@$(BIN)/dopplernet prepare

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "dopplernet needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

# All that tests and lint need.
.venv/installed: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	@touch $@ .venv/runnable

# Only what the command needs.
.venv/runnable: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable .
	@touch $@

demo: .venv/runnable
	@$(BIN)/dopplernet prepare
	$(BIN)/dopplernet run walk --duration 60 --web 0 --open

quick: install lint
	$(BIN)/pytest $(QUICK)

test: install
	$(BIN)/pytest $(SUITE)

# The oldest libraries that pyproject.toml allows.
test-lowest: build/lowest/installed
	build/lowest/bin/dopplernet prepare
	build/lowest/bin/pytest $(QUICK)
	build/lowest/bin/pytest $(SUITE) $(LOWEST_TESTS)

# The tools of the tests come second, so that they cannot raise any library.
build/lowest/installed: pyproject.toml | $(UV)
	$(PYTHON) -m venv --clear $(@D)
	$(UV) pip install --quiet --python $(@D) --resolution lowest-direct --editable '.[cluster,fleet,postgres]'
	$(UV) pip freeze --quiet --python $(@D) --exclude-editable > $(@D)/pins.txt
	$(UV) pip install --quiet --python $(@D) --constraint $(@D)/pins.txt --compile-bytecode --editable '.[test]'
	@touch $@

$(UV):
	$(PYTHON) -m venv build/uv
	build/uv/bin/pip install --quiet uv

# As root: it boots containers, and deploys to them over SSH.
test-fleet: install
	$(BIN)/pytest -m fleet

test-arm: install build/arm-$(DEBIAN)/whole
	ARM_ROOT=$(CURDIR)/build/arm-$(DEBIAN) $(BIN)/pytest -o faulthandler_timeout=7200 tests/platforms/test_arm.py

build/arm-%/whole:
	@command -v mmdebstrap >/dev/null && command -v qemu-aarch64-static >/dev/null || { echo "first: sudo apt-get install mmdebstrap qemu-user-static" >&2; exit 1; }
	rm -rf $(@D) && mkdir -p build
	mmdebstrap --mode=chrootless --variant=extract --architectures=arm64 --include=base-files,python3,python3-venv,libstdc++6 $* $(@D)
	@touch $@

# TESTS names some files, in place of all.
test-python313: build/python3.13/installed
	build/python3.13/bin/pytest $(SUITE) $(TESTS)

build/python3.13/installed: pyproject.toml constraints.txt | build/python3.13/bin/python
	$(@D)/bin/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	@touch $@

# In a network of its own that has only loopback. As a plain user there, because Mosquitto could not give up being root.
test-home-assistant: install build/python3.14/home-assistant-$(HOME_ASSISTANT)
	HOME_ASSISTANT_PYTHON=$(CURDIR)/build/python3.14/bin/python unshare --map-user=1000 --map-group=1000 --keep-caps --net \
		sh -c 'ip link set lo up && $(BIN)/pytest tests/platforms/test_home_assistant.py'

build/python3.14/home-assistant-%: | build/python3.14/bin/python
	rm -f $(@D)/home-assistant-*
	$(@D)/bin/python -m pip install --quiet homeassistant==$*
	$(@D)/bin/python -m pip install --quiet $$($(@D)/bin/python tests/platforms/requirements.py)
	@touch $@

# Debian has only one Python. Without micromamba, uv takes this one from the PATH, or else downloads it.
build/python3.13/bin/python build/python3.14/bin/python: build/python%/bin/python:
	if command -v micromamba >/dev/null; then \
		micromamba create --quiet --yes --prefix $(CURDIR)/build/python$* --channel conda-forge python=$* pip; \
	else \
		$(MAKE) $(UV) && $(UV) venv --seed --python $* build/python$*; \
	fi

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
	$(BIN)/python -m dopplernet.experiments.bench.bench_ablation
	$(BIN)/python -m dopplernet.experiments.bench.bench_track
	$(BIN)/python -m dopplernet.experiments.bench.bench_people
	$(BIN)/python -m dopplernet.experiments.bench.bench_survey
	$(BIN)/python -m dopplernet.experiments.bench.bench_offices
	$(BIN)/python -m dopplernet.experiments.bench.bench_short_walks
	$(BIN)/python -m dopplernet.experiments.bench.bench_signal
	$(BIN)/python -m dopplernet.experiments.bench.bench_radio
	$(BIN)/python -m dopplernet.experiments.bench.bench_rooms
	$(BIN)/python -m dopplernet.experiments.bench.bench_plan
	$(BIN)/python -m dopplernet.experiments.bench.bench_plan_people
	$(BIN)/python -m dopplernet.experiments.bench.bench_indoors
	$(BIN)/python -m dopplernet.experiments.bench.bench_echoes

# Pins the newest versions that pyproject.toml allows.
constraints:
	$(PYTHON) -m venv --clear build/pins
	build/pins/bin/python -m pip install --quiet '.[dev]'
	build/pins/bin/python -m pip freeze --exclude dopplernet > constraints.txt
