# Every target sets up what it needs in .venv, at the versions in requirements/pins.txt.

PYTHON ?= python3
PINS := requirements/pins.txt
INSTALL := -m pip install -qq --disable-pip-version-check $(PIP_FLAGS)
SETUP := .venv/with-tools

# Without bytecode, every process would compile the package, and in some environments torch, anew.
unexport PYTHONDONTWRITEBYTECODE
# Huge pages, and freed memory kept for reuse: compilers and torch spend less time on page faults.
export GLIBC_TUNABLES ?= glibc.malloc.hugetlb=1:glibc.malloc.mmap_threshold=0x10000000:glibc.malloc.trim_threshold=0x20000000

.PHONY: demo test test-slow lint docs test-wheel test-vision synthesis-tools

demo: .venv/ready
	.venv/bin/vecq-hw demo --out out/demo

# One thread in each worker, as there is one worker for each core.
PYTEST := OMP_NUM_THREADS=1 .venv/bin/python -m pytest -n auto --dist loadfile --no-loadscope-reorder

test: $(SETUP)
	$(PYTEST) -m 'not slow'

test-slow: synthesis-tools
	$(PYTEST) -m slow

lint: $(SETUP)
	.venv/bin/ruff check
	.venv/bin/ruff format --check
	.venv/bin/mypy
	.venv/bin/lint-imports

docs: $(SETUP)
	.venv/bin/mkdocs build --strict --quiet

test-wheel: $(SETUP)
	bash .ci/check-install

test-vision: .venv-vision/ready
	.venv-vision/bin/python -m pytest tests/vision

# Each translates itself to machine code at its first start, which two workers would both do.
synthesis-tools: $(SETUP)
	for tool in yosys nextpnr-ecp5 nextpnr-ice40; do .venv/bin/yowasp-$$tool --version || exit; done

.venv/ready: pyproject.toml $(PINS)
	$(PYTHON) -m venv .venv
	.venv/bin/python $(INSTALL) --constraint $(PINS) --editable .
	touch $@

$(SETUP): .venv/ready requirements/oracles.txt
	.venv/bin/python $(INSTALL) --constraint $(PINS) --editable '.[test,lint,docs,saliency,synth]'
	.venv/bin/python $(INSTALL) --no-deps --no-compile --upgrade --target .venv/oracles \
		--requirement requirements/oracles.txt
	touch $@

# torchvision needs a newer torch than the pins have.
.venv-vision/ready: requirements/vision.txt
	$(PYTHON) -m venv .venv-vision
	.venv-vision/bin/python $(INSTALL) --no-compile --requirement $<
	.venv-vision/bin/python $(INSTALL) --no-deps --editable .
	touch $@

include peers.mk
