# Every target makes the virtual environment first, and installs what it needs.
PYTHON ?= python3
VENV ?= .venv
# The release that the tests are run with. Any torch that pyproject.toml allows will do.
TORCH ?= torch==2.13.0
BIN := $(VENV)/bin

.PHONY: demo test test-slow lint docs pictures test-examples test-workers test-pretend test-browser test-cluster test-cuda benchmarks

demo: $(VENV)/.core
	$(BIN)/qfgp demo

test: $(VENV)/.dev
	OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist loadfile --ignore tests/execution

# The tests that run many whole studies, or fit a large table.
test-slow: $(VENV)/.dev
	OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist loadfile -m slow

# The tests of workers, external programs and Dask, which start many processes.
test-workers: $(VENV)/.dev
	OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist loadfile tests/execution

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Builds the manual into site/, and fails on a broken link.
docs: $(VENV)/.dev
	$(BIN)/python docs/tools/gather.py
	$(BIN)/zensical build --clean --strict

# Redraws the manual's pictures and charts, and stores the notebooks' outputs. It needs Chromium.
pictures: $(VENV)/.dev
	$(BIN)/python docs/tools/redraw.py
	$(BIN)/python docs/tools/maintenance.py
	$(BIN)/python -m benchmarks.common.publish

# Runs the code of the README, the manual's pages, the docstrings and the notebooks.
test-examples: $(VENV)/.dev
	OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist loadfile -m examples

# Runs every feature on a pretend GPU, which must match the CPU.
test-pretend: $(VENV)/.dev
	OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 -m pretend tests/device

# Installs Debian's Chromium if there is none on the PATH, which needs root or sudo.
test-browser: docs
	command -v chromium >/dev/null || bash .ci/install chromium fonts-dejavu-core
	OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 -m browser tests/explore tests/test_manual_search.py

# Installs Slurm if it is missing, and starts one node on loopback. It needs root or sudo.
test-cluster: $(VENV)/.dev
	bash .ci/slurm

# The tests that compare a GPU with the CPU, then the speed benchmark on that GPU.
test-cuda: $(VENV)/.dev
	$(BIN)/python -c "import torch, sys; torch.cuda.is_available() or sys.exit('torch sees no GPU')"
	$(BIN)/pytest -m cuda
	$(MAKE) benchmarks
	$(BIN)/python -m benchmarks.speed.step --device cuda --no-scaling

# Installs the peers; benchmarks/README.md says how to run each benchmark.
benchmarks: $(VENV)/.benchmarks

$(VENV)/.core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet "$(TORCH)"
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.dev $(VENV)/.benchmarks: $(VENV)/.%: $(VENV)/.core
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
