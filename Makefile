PYTHON ?= python3
BIN := .venv/bin
EXAMPLE := params_examples/single_step.yaml
KERNEL_TESTS := $(addprefix tests/,genomic io linalg mme pedigree relationships)

.PHONY: example test bounds lowest study benchmark reference samples clean

example: .venv/installed
	$(BIN)/vcest renumber $(EXAMPLE) --out results
	$(BIN)/vcest makeG $(EXAMPLE) --out results
	$(BIN)/vcest reml $(EXAMPLE) --out results
	$(BIN)/vcest blup $(EXAMPLE) --out results --variances results/variances.txt
	$(BIN)/vcest reliability $(EXAMPLE) --out results --variances results/variances.txt

# THREADS=16 runs the tests on that many threads, with even small work cut for them.
test: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest --numprocesses 2 $(if $(THREADS),--threads $(THREADS))

# The kernels' tests, with every index and pointer checked.
bounds: .venv/installed
	NUMBA_BOUNDSCHECK=1 $(BIN)/pytest --numprocesses 2 $(KERNEL_TESTS)

# The example, with each dependency at the lowest version that pyproject.toml allows.
lowest: .venv/installed
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv/lowest
	$(BIN)/uv pip install --quiet --python .venv/lowest --resolution lowest-direct --editable '.[report]'
	.venv/lowest/bin/vcest reml $(EXAMPLE) --out .venv/lowest/results
	.venv/lowest/bin/vcest evaluate $(EXAMPLE) --out .venv/lowest/results --variances .venv/lowest/results/variances.txt
	.venv/lowest/bin/vcest report .venv/lowest/results

# ONLY=word runs the benchmarks or studies with that word in their names.
benchmark: .venv/installed
	$(BIN)/python -m benchmarks $(ONLY)

study: .venv/installed
	$(BIN)/pytest -s studies $(if $(ONLY),-k $(ONLY))

# After a change to the keys or their descriptions.
reference: .venv/installed
	$(BIN)/python docs/make_parameters.py

samples: .venv/installed
	$(BIN)/vcest simulate --out data_samples/herd --animals 1500 --generations 6 --genotyped 300 --markers 1500 \
		--group-size 25 --sires 0.1 --maternal 0.15 --missing 0.15 --missing-calls 0.005 --seed 1
	awk -v OFS='\t' 'NR == 1 { $$7 = "ease" } NR > 1 && $$7 != "NA" { $$7 = $$7 < 105 ? "easy" : $$7 < 115 ? "assisted" : "hard" } 1' \
		data_samples/herd/records.txt > data_samples/scores.txt
	$(BIN)/vcest simulate --out data_samples/repeated --animals 600 --generations 4 --traits 1 --repeats 4 \
		--group-size 25 --sires 0.15 --parent-groups 3 --seed 2
	$(BIN)/python data_samples/make_examples.py

.venv/installed: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@

clean:
	rm -rf .venv results benchmarks/work
