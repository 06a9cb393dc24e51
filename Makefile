# Each target makes its own virtual environment, and remakes it when pyproject.toml changes.
PYTHON ?= python3

.PHONY: demo test lint benchmark experiments clean
.PRECIOUS: .venv-%/ready

demo: .venv-demo/ready
	.venv-demo/bin/python -m benchmarks.demo

test: .venv-test/ready
	.venv-test/bin/python -m pytest $(ARGS)

lint: .venv-test/ready
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy
	.venv-test/bin/lint-imports

benchmark: .venv-benchmark/ready
	.venv-benchmark/bin/python -m benchmarks.speed $(ARGS)

experiments: .venv-benchmark/ready
	.venv-benchmark/bin/python -m benchmarks.experiments $(ARGS)

clean:
	rm -rf .venv-* benchmarks/data build dist

.venv-%/ready: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet --editable ".[$*]"
	touch $@
