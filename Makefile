PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed
COMPILED := .venv/.compiled

.PHONY: install demo test test-quick lint docs references bench constraints

install: $(COMPILED)

$(READY): pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Packsight needs Python 3.11 or newer: try make PYTHON=python3.11")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

# Kernels are compiled on first use. A tiny fleet uses them all, once and not in each worker.
$(COMPILED): $(READY)
	rm -rf $@.fleet
	$(BIN)/packsight demo --no-serve --vehicles 1 --days 20 --fleet $@.fleet >/dev/null
	rm -rf $@.fleet
	touch $@

demo: $(COMPILED)
	$(BIN)/packsight demo

test: $(READY)
	$(BIN)/pytest --numprocesses 2 --dist loadfile

# The quick tests run the kernels, so those are compiled first.
test-quick: $(COMPILED)
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m "not slow"

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(READY)
	$(BIN)/mkdocs build --strict

references: $(READY)
	$(BIN)/python -m docs.tools.references

bench: $(READY)
	@# This peer pins an older pandas, which the part that we measure does not use.
	$(BIN)/pip install --quiet --no-deps autotwin-bselib==0.1.2
	$(BIN)/pip install --quiet --constraint constraints.txt pybamm
	$(BIN)/python -m benchmarks

# Pins what is installed. A local suffix such as +cpu would tie the file to one package index.
constraints:
	$(BIN)/pip freeze --exclude-editable --exclude autotwin-bselib | sed 's/+.*//' > constraints.txt
