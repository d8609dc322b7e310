# Each target builds what it needs in .venv. Choose the interpreter with PYTHON=/path/to/python.

BIN := .venv/bin
CANDIDATES = $(if $(PYTHON),"$(PYTHON)",python3.12 python3.13 python3 python python3.14 \
	"$${PYENV_ROOT:-$$HOME/.pyenv}"/versions/3.*/bin/python)
RECENT := import sys; sys.exit(sys.version_info < (3, 12))

.PHONY: demo test lint test-floors docs notebooks bench

demo: .venv/installed
	$(BIN)/bayes-nbgam demo --plots demo-output

test: lint
	$(BIN)/pytest -n 2

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-logo
	$(BIN)/mypy

# The oldest releases that pyproject.toml allows. Several have wheels only for Python 3.12.
test-floors: .venv/installed-dev
	$(BIN)/uv venv --clear --python $(BIN)/python .venv-floors
	$(BIN)/uv pip install --python .venv-floors --resolution lowest-direct -e '.[test]'
	.venv-floors/bin/pytest -n 2

docs: .venv/installed-docs
	$(BIN)/mkdocs build --strict

notebooks: .venv/installed-notebooks
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/jupyter nbconvert --to notebook --execute --inplace \
		notebooks/*.ipynb

bench: .venv/installed-bench
	$(BIN)/python -m benchmarks.run

.venv/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --disable-pip-version-check -e .
	@touch $@

.venv/installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --disable-pip-version-check -e '.[$*]'
	@touch $@

# Each candidate is run, because a pyenv shim is on PATH even when its version is not selected.
$(BIN)/pip:
	@for python in $(CANDIDATES); do \
		"$$python" -c '$(RECENT)' 2>/dev/null || continue; \
		echo "Creating .venv with $$("$$python" --version)"; \
		"$$python" -m venv .venv && exit 0; \
	done; \
	echo "bayes-nbgam needs Python 3.12 or later with its venv module, and none was found." >&2; \
	echo "Install one, for example with 'pyenv install 3.12', 'brew install python@3.12' or" >&2; \
	echo "'apt install python3.12-venv', or name one: make PYTHON=/path/to/python" >&2; \
	exit 1
