# Every target sets up what it needs in a virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test stress lint docs benchmark against-release coverage accelerators

demo: $(VENV)/with-experiments
	$(BIN)/python -m experiments.examples.demo $(if $(DATA),--data $(DATA)) \
		$(if $(SOLVER),--solver $(SOLVER)) $(if $(DTYPE),--dtype $(DTYPE))

# Some tests run with JAX's defaults, as a user's program does. The rest trade those for speed.
test: $(VENV)/with-test
	$(PYTEST) -m "not stress and not unoptimised"
	$(PYTEST) -m "not stress and unoptimised" --unoptimised

stress: $(VENV)/with-test
	$(PYTEST) -m "stress and not unoptimised"
	$(PYTEST) -m "stress and unoptimised" --unoptimised
	$(BIN)/python -m experiments.checks.stress
	$(BIN)/python -m experiments.checks.single_precision

lint: $(VENV)/with-test $(VENV)/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/with-docs
	$(BIN)/mkdocs build --strict

benchmark: $(VENV)/with-benchmark
	$(BIN)/python -m experiments.benchmarks.race $(if $(WORKLOADS),--workloads $(WORKLOADS))

against-release: $(VENV)/with-experiments
	$(BIN)/python -m experiments.benchmarks.against_release

coverage: $(VENV)/with-experiments
	$(BIN)/python -m experiments.checks.coverage

# The TPU's library asks for a cloud's metadata as it loads. So it gets an environment that no other
# target uses, and runs in a namespace with no network. Not every system can install it.
accelerators:
	$(MAKE) VENV=$(VENV)-compilers $(VENV)-compilers/with-gpu-compiler
	-$(MAKE) VENV=$(VENV)-compilers $(VENV)-compilers/with-tpu-compiler
	unshare --map-root-user -n $(VENV)-compilers/bin/python -m experiments.checks.accelerators $(OPTIONS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
