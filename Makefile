PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: scan dense-scan test slow-test numba-test lint reference references mutations disguises notebooks explorer-test bench gpu-check gpu-replay standin-test gpu-test

scan: $(VENV)/.installed
	$(BIN)/jaxscan run scans/a-d.toml --out results/a-d.zarr
	$(BIN)/jaxscan plot results/a-d.zarr --out results/a-d.png
	$(BIN)/jaxscan run scans/a1-c0.toml --out results/a1-c0.zarr
	$(BIN)/jaxscan plot results/a1-c0.zarr --out results/a1-c0.png

dense-scan: $(VENV)/.installed
	$(BIN)/jaxscan run scans/a1-c0-dense.toml --out results/a1-c0-dense.zarr
	$(BIN)/jaxscan plot results/a1-c0-dense.zarr --out results/a1-c0-dense.png

test: $(VENV)/.installed-dev
	$(BIN)/pytest -n auto --dist loadfile -m "not slow" $(ARGS)

slow-test: $(VENV)/.installed-dev
	$(BIN)/pytest -n auto --dist loadfile -m slow $(ARGS)

# As on Colab, an old numba is there first. Then jaxscan is installed as the README says.
NUMBA ?= 0.60.0
numba-test:
	$(PYTHON) -m venv --clear .venv-numba
	.venv-numba/bin/python -m pip install --quiet numba==$(NUMBA)
	.venv-numba/bin/python -m pip install --quiet --editable . numba pytest hypothesis
	.venv-numba/bin/python -m pip check
	.venv-numba/bin/pytest -q tests/engines/beside_numba.py tests/engines/test_simd.py tests/engines/test_compiler.py -m "not slow and not opencl" -k "not goes_to_xla"

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

reference: $(VENV)/.installed-dev
	$(BIN)/python docs/reference.py

references: $(VENV)/.installed
	$(BIN)/python tests/reference/exponents.py
	$(BIN)/python tests/reference/tables.py
	$(BIN)/python tests/reference/nonsmooth.py
	$(BIN)/python tests/reference/planes.py
	$(BIN)/python tests/reference/spikes.py
	$(BIN)/python tests/reference/stiff.py
	$(BIN)/python tests/reference/delays.py
	$(BIN)/python tests/reference/noise.py
	$(BIN)/python tests/reference/noisy_resets.py

mutations: $(VENV)/.installed-dev
	$(BIN)/python tests/mutations.py $(ARGS)

disguises: $(VENV)/.installed-dev
	$(BIN)/python tests/disguises.py $(ARGS)

notebooks: $(VENV)/.installed-dev
	$(BIN)/python notebooks/execute.py $(ARGS)

explorer-test: $(VENV)/.installed-dev
	$(BIN)/python -m pip install --quiet jupyterlab playwright
	$(BIN)/pytest tests/plot/browser_explorer.py

# The peers get an environment of their own.
bench: .venv-bench/.installed
	.venv-bench/bin/python benchmarks/run.py $(ARGS)

gpu-check: $(VENV)/.installed-nvrtc
	$(BIN)/python benchmarks/gpu_check.py $(ARGS)

gpu-replay: $(VENV)/.installed-nvrtc
	$(BIN)/python benchmarks/replay.py $(ARGS)

standin-test: $(VENV)/.installed-dev $(VENV)/.installed-nvrtc
	$(BIN)/python tests/standin/run.py --cards T4,T4,RTX4090,A100 -- \
		$(BIN)/pytest -q -p standin.plugin -m gpu -o python_files="test_*.py on_cards.py" $(ARGS)

# This gets an environment of its own, where JAX is on the card too. With EXTRA=cuda12 or cuda13 it is not.
EXTRA ?= cuda
gpu-test: .venv-$(EXTRA)/.installed-gpu
	.venv-$(EXTRA)/bin/python benchmarks/gpu_test.py $(ARGS)

.venv-$(EXTRA)/.installed-gpu: pyproject.toml
	@command -v nvidia-smi >/dev/null || { echo "This needs an NVIDIA card, and nvidia-smi is not on the PATH."; exit 1; }
	$(PYTHON) -m venv .venv-$(EXTRA)
	.venv-$(EXTRA)/bin/python -m pip install --quiet --editable ".[test,$(EXTRA)]"
	touch $@

.venv-bench/.installed: pyproject.toml
	$(PYTHON) -m venv .venv-bench
	.venv-bench/bin/python -m pip install --quiet --only-binary heyoka --editable . heyoka pynamicalsys lyapax numba scikit-sundae jitcdde sympy
	CMAKE_POLICY_VERSION_MINIMUM=3.5 .venv-bench/bin/python -m pip install --quiet numbalsoda==0.3.4 \
		|| echo "numbalsoda needs gfortran to build, so the stiff benchmark goes without its fastest peer."
	touch $@

# This is just enough to compile for a card and to read the result. The extra `cuda` would add gigabytes for JAX.
$(VENV)/.installed-nvrtc: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --editable ".[cuda12]" nvidia-cuda-nvdisasm
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/.installed
