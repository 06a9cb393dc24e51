# Each target makes its own virtual environment, and remakes it when pyproject.toml changes.
PYTHON ?= python3
SHARED ?= -n 2 --dist loadgroup
OPTIMA = tests/fixtures/optima.txt

OLDEST_TESTS = tests/engines/test_engines.py tests/engines/test_elastic.py \
	tests/engines/test_cache.py tests/sources/test_joining.py \
	tests/api/test_coreset.py tests/maths/algebra/test_matrix.py \
	tests/methods/coreset/test_reduce.py tests/methods/coreset/test_one_pass.py \
	tests/methods/test_robust.py tests/methods/elements tests/methods/graph \
	tests/sources/files tests/sources/memory tests/sources/text \
	tests/scoring/test_scoring.py tests/scoring/test_groups.py tests/api/test_spark_frames.py \
	tests/test_sparkml.py \
	tests/sources/expressions tests/api/test_where.py tests/methods/groups \
	tests/methods/sparse tests/table/test_lookup.py tests/maths/algebra/test_bordered.py
# These measure statistics, or sweep inputs, and call nothing that the others do not.
TOO_LONG = widest or unbiased or section_5 or random_tables or flights
# These make their data with Spark 4's calls, or need what the oldest stack lacks.
TOO_NEW = \
	--deselect tests/api/test_spark_frames.py::test_transform_refuses_a_column_that_arrow_has_no_type_for \
	--deselect tests/api/test_where.py::test_a_delta_table_is_pruned_by_partition_and_statistics \
	--deselect tests/sources/files/test_binary.py::test_what_spark_writes_by_default \
	--deselect tests/sources/files/test_binary.py::test_the_fields_of_a_spark_frame \
	--deselect tests/sources/memory/test_pairing.py::test_spark_takes_only_names \
	--deselect tests/sources/memory/test_tables.py::test_a_spark_column_that_arrow_has_no_type_for \
	--deselect 'tests/api/test_coreset.py::test_damaged_bytes_are_refused[<lambda>1-coreset-v1.parquet]' \
	--deselect 'tests/sources/files/test_binary.py::test_what_each_tool_writes_by_default[polars feather]' \
	--deselect 'tests/sources/files/test_binary.py::test_what_each_tool_writes_by_default[polars stream]' \
	--deselect 'tests/sources/files/test_binary.py::test_the_fields_of_structs[feather]' \
	--deselect 'tests/sources/files/test_binary.py::test_the_fields_of_structs[stream]' \
	--deselect tests/sources/files/test_binary.py::test_bins_and_periods \
	--deselect tests/sources/files/test_binary.py::test_pandas_types_on_every_engine \
	--deselect 'tests/sources/files/test_files.py::test_types_become_numbers_and_come_back_as_they_were[halffloat-]' \
	--deselect 'tests/sources/memory/test_tables.py::test_every_kind_of_table_gives_the_weighted_fit[arrow views]'

.PHONY: demo test test-all test-oldest test-cluster optima lint benchmark experiments clean
.PRECIOUS: .venv-%/ready

demo: .venv-demo/ready
	.venv-demo/bin/python -m benchmarks.demo

test: .venv-test/ready
	.venv-test/bin/python -m pytest $(SHARED) -m "not slow" $(ARGS)

test-all: .venv-test/ready
	.venv-test/bin/python -m pytest $(SHARED) $(ARGS)

test-oldest: .venv-oldest/ready
	.venv-oldest/bin/python -m pytest $(SHARED) $(OLDEST_TESTS) -k "not ($(TOO_LONG))" $(TOO_NEW) $(ARGS)

test-cluster: .venv-test/ready
	.venv-test/bin/python -m pytest tests/compose $(ARGS)

optima: .venv-test/ready
	: >$(OPTIMA)
	DCORESET_STORE_OPTIMA=1 $(MAKE) test-all ARGS="$$(grep -rlE --include 'test_*.py' '_optimum|hard_problems' tests | xargs)"
	LC_ALL=C sort -u -o $(OPTIMA) $(OPTIMA)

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

.venv-oldest/ready: pyproject.toml tests/oldest/stack.txt
	$(PYTHON) -m venv .venv-oldest
	tests/oldest/install.sh .venv-oldest/bin/python
	touch $@

.venv-%/ready: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet --editable ".[$*]"
	touch $@
