PYTHON ?= python3
BIN := .venv/bin
# The install compiles no bytecode, so without this every process would compile its imports anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint bench targets compare dashboard regressions signatures wheel check-bench check-release clean

# The first process only compiles `recover` on another core, in time for the last one.
demo: .venv/.demo
	mkdir -p results
	$(BIN)/python -c 'import tlambda as tl; p = tl.problems.paper(size=64); tl.recover(p.op, p.b, 22)' & \
	$(BIN)/python examples/tour.py results && echo && $(BIN)/tlambda paper && wait $$!

test: .venv/.test
	$(BIN)/pytest --numprocesses=auto --maxprocesses=4 --dist=loadfile

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/.dev
	$(BIN)/pytest bench --benchmark-only --benchmark-columns=median,iqr,rounds --benchmark-sort=name

targets: .venv/.dev
	$(BIN)/python -m bench.targets $(PARTS)

compare: .venv/.dev
	$(BIN)/python -m bench.compare $(JOBS)

dashboard: .venv/.dev
	$(BIN)/python -m bench.dashboard $(FLAGS)

regressions: .venv/.dev
	$(BIN)/python -m bench.regressions $(AGAINST) $(FLAGS)

signatures: .venv/.test
	$(BIN)/python tests/kernel_list.py $(TESTS)

wheel: .venv/.demo
	$(BIN)/python .ci/build_wheel.py $(CPU)

check-bench: .venv/.dev
	$(BIN)/asv check
	TLAMBDA_BENCH_SMALL=1 $(BIN)/pytest bench --benchmark-disable -q

check-release:
	PYTHON=$(PYTHON) CPU="$(CPU)" .ci/check-release $(STEPS)

clean:
	rm -rf .venv .asv results dist

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.demo: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable '.[plot]'
	touch $@

.venv/.test: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable '.[test]'
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable '.[dev]'
	touch $@ .venv/.test
