PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint bench targets compare dashboard regressions check-bench check-release clean

demo: .venv/.demo
	$(BIN)/tlambda paper

test: .venv/.dev
	$(BIN)/pytest

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/.dev
	$(BIN)/pytest bench --benchmark-only --benchmark-columns=median,iqr,rounds --benchmark-sort=name

targets: .venv/.dev
	$(BIN)/python -m bench.targets

compare: .venv/.dev
	$(BIN)/python -m bench.compare $(JOBS)

dashboard: .venv/.dev
	$(BIN)/python -m bench.dashboard $(FLAGS)

regressions: .venv/.dev
	$(BIN)/python -m bench.regressions $(AGAINST) $(FLAGS)

check-bench: .venv/.dev
	$(BIN)/asv check
	TLAMBDA_BENCH_SMALL=1 $(BIN)/pytest bench --benchmark-disable -q

check-release: .venv/.dev
	PYTHON=$(PYTHON) .ci/check-release

clean:
	rm -rf .venv .asv results dist

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.demo: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[plot]'
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@
