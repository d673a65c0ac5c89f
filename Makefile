# make demo    install into .venv, then sample the paper's mock under mpiexec, into demo/
# make test    install the slab and test packages as well, then run the tests
#
# MPI=system uses the MPI on your PATH instead of the MPICH wheel. See docs/install.md.

PYTHON ?= python3
VENV ?= .venv
MPI ?= mpich
RANKS ?= 2

BIN := $(if $(filter /%,$(firstword $(VENV))),,$(CURDIR)/)$(VENV)/bin
WITH_VENV := PATH="$(BIN):$$PATH"
PIP := "$(BIN)/python" -m pip install --quiet --disable-pip-version-check
PYTEST := $(WITH_VENV) python -m pytest -q -rfEs
MPI_EXTRA := $(if $(filter mpich,$(MPI)),[mpich])
# The files that use a marker. Collecting the others would take as long as a few tests.
marked = $(shell grep -rlE --include='test_*.py' 'mark\.$(1)\b' tests)

# Open MPI refuses root, and more ranks than cores, unless told otherwise. MPICH ignores these.
export OMPI_ALLOW_RUN_AS_ROOT = 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM = 1
export OMPI_MCA_rmaps_base_oversubscribe = 1
export OMPI_MCA_mpi_yield_when_idle = 1
export PRTE_MCA_rmaps_default_mapping_policy = :oversubscribe

.PHONY: demo install slabs test test-serial test-mpi test-slow test-signals lint gpu-check
.NOTPARALLEL:

demo: install
	mkdir -p demo
	cd demo && $(WITH_VENV) mpiexec -n $(RANKS) ares-hpc demo

install: $(VENV)/.installed-$(MPI)

slabs: $(VENV)/.slabs

test: test-serial test-mpi

# Tests of one process, two at a time. Those that need Slurm skip where it is absent.
test-serial: $(VENV)/.extra-test slabs
	$(PYTEST) -n 2 --dist loadfile --no-loadscope-reorder -m "not mpi and not launches"

# Tests that start mpiexec, then those that run inside it. Only a thread can time out a blocked MPI call.
test-mpi: $(VENV)/.extra-test slabs
	$(PYTEST) -m launches $(call marked,launches)
	$(WITH_VENV) mpiexec -n 3 python -m pytest -q -rfEs -p no:cacheprovider --timeout-method=thread \
		--only-mpi -m mpi $(call marked,mpi)

# All tests, with the longest ones that `make test` leaves out.
test-slow:
	PYTEST_ADDOPTS="$$PYTEST_ADDOPTS --slow" $(MAKE) test

# Those of all tests that stop a job by a signal, or requeue it.
test-signals: $(VENV)/.extra-test slabs
	$(PYTEST) -m signals $(call marked,signals)

# On a node with a GPU: the tests of the back end "cuda", and its benchmark. It writes bench/results/gpu.json.
gpu-check: $(VENV)/.extra-test $(VENV)/.extra-cuda
	$(WITH_VENV) python -m bench.gpu

lint: $(VENV)/.extra-lint
	$(WITH_VENV) ruff check .
	$(WITH_VENV) ruff format --check .
	$(WITH_VENV) mypy

$(VENV)/bin/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "ares-hpc needs Python 3.11 or later. Name one, as in: make PYTHON=python3.12" >&2; exit 1; }
	$(PYTHON) -m venv "$(VENV)"

$(VENV)/.installed-$(MPI): setup.cfg | $(VENV)/bin/pip
	$(if $(filter mpich system,$(MPI)),,$(error MPI must be mpich or system))
	@echo "Installing ares-hpc into $(VENV)"
	$(if $(MPI_EXTRA),,"$(BIN)/python" -m pip uninstall --quiet --quiet --yes mpich)
	$(PIP) --editable ".$(MPI_EXTRA)"
	@rm -f "$(VENV)"/.installed-* && touch "$@"

$(VENV)/.extra-%: setup.cfg | install
	$(PIP) --editable ".[$*]"
	@touch "$@"

$(VENV)/.slabs: setup.cfg | install
	@bash .ci/need-fftw
	@echo "Compiling mpi4py-fft"
	$(PIP) --editable ".[slabs]"
	@touch "$@"
