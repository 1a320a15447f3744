PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
UV := $(or $(shell command -v uv),$(BIN)/uv)
INSTALL := "$(UV)" pip install --python "$(BIN)/python" --compile-bytecode -c requirements.lock

.PHONY: lab test lint notebooks html bench coverage lock

lab: $(VENV)/.lab
	"$(BIN)/qlib" lab notebooks

# Two test processes share the cores, so linear algebra gets one thread in each.
test: lint
	OPENBLAS_NUM_THREADS=1 "$(BIN)/pytest" --nbval --nbval-current-env -n 2 --dist loadfile -rfEs

lint: $(VENV)/.test
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"

# make notebooks ONLY=02_threshold_dispatch runs one.
notebooks: $(VENV)/.lab
	"$(BIN)/qlib" run $(ONLY) --in-place --figures figures

html: $(VENV)/.lab
	"$(BIN)/qlib" export site

# make bench ONLY=dispatch runs one script.
bench: $(VENV)/.bench
	"$(BIN)/python" -m tests.benchmarks $(ONLY)

coverage: $(VENV)/.bench
	"$(BIN)/python" -m tests.benchmarks.intervals $(ONLY)

lock: $(VENV)/.lab
	"$(UV)" pip compile pyproject.toml --quiet --universal --python-version 3.11 --all-extras \
		--no-header --no-annotate -o requirements.lock

$(VENV)/pyvenv.cfg:
	if command -v uv >/dev/null; then uv venv --python "$(PYTHON)" "$(VENV)"; \
	else "$(PYTHON)" -m venv "$(VENV)"; fi

$(VENV)/.lab: pyproject.toml requirements.lock | $(VENV)/pyvenv.cfg
	test -x "$(UV)" || "$(BIN)/python" -m pip install --quiet "$$(grep '^uv==' requirements.lock)"
	$(INSTALL) -e .
	touch $@

$(VENV)/.test $(VENV)/.bench: $(VENV)/.%: $(VENV)/.lab
	$(INSTALL) -e ".[$*]"
	touch $@
