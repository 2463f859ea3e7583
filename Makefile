PYTHON ?= python3
BIN := .venv/bin
SOURCE := client pipeline schedulers workers solvers datasets
# A strict editable install links each file, so it is renewed whenever the list of files changes.
FILES := $(shell find $(SOURCE) -type f -not -path '*/__pycache__/*' | sort | cksum | cut -d' ' -f1)
INSTALLED := .venv/installed-$(FILES)
LOWEST := tests/client/test_cli.py tests/client/test_released.py tests/workers/test_graph.py tests/pipeline/delivery/test_export.py tests/pipeline/methods/test_robust.py

.PHONY: install demo test test-slow test-cluster test-lowest test-newest lint bench

install: $(INSTALLED)

$(BIN)/python:
	$(PYTHON) -m venv .venv

$(INSTALLED): pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e '.[dev,monte-carlo]' --config-settings editable_mode=strict
	$(BIN)/python -m compileall -q build/__editable__*
	rm -f .venv/installed-*
	touch $@

demo: install
	$(BIN)/bixel demo --overwrite

test: install
	$(BIN)/pytest -n 2 -m 'not cluster and not slow'

test-slow: install
	$(BIN)/pytest -n 2 -m slow

test-cluster: install
	$(BIN)/pytest -m cluster

# A short test on the lowest version of each dependency that pyproject.toml allows.
test-lowest:
	$(PYTHON) -m venv build/lowest
	sed -nE '/^dependencies/,/^]/ s/^ +"([^>]+)>=([^,"]+).*/\1==\2/p' pyproject.toml >build/lowest/versions.txt
	build/lowest/bin/pip install --quiet --requirement build/lowest/versions.txt pytest pytest-xdist hypothesis clarabel
	build/lowest/bin/pip install --quiet --no-deps --force-reinstall .
	NUMBA_CACHE_DIR=$(CURDIR)/build/lowest/kernels build/lowest/bin/pytest -n 2 -m 'not cluster and not slow' $(LOWEST)

# A short test on the newest Python, which NEWEST names.
NEWEST ?= python3.14
test-newest:
	$(NEWEST) -m venv build/newest
	build/newest/bin/pip install --quiet . pytest hypothesis
	build/newest/bin/pip install --quiet --no-deps --force-reinstall .
	NUMBA_CACHE_DIR=$(CURDIR)/build/newest/kernels build/newest/bin/pytest tests/schedulers/test_keys.py tests/schedulers/test_schedulers.py tests/client/test_released.py

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p bixel
	$(BIN)/lint-imports

# The quick comparisons: about ten minutes. BIXEL_DATA names the folder of public cases.
bench: install
	$(BIN)/python -m benchmarks.kernels
	$(BIN)/python -m benchmarks.tg119
	$(BIN)/python -m benchmarks.openkbp
	$(BIN)/python -m benchmarks.papers.repair
	$(BIN)/python -m benchmarks.recalculate
