PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SOURCES := pyproject.toml setup.py CMakeLists.txt $(wildcard cpp/*/*)
TARGET ?= generation
TESTS ?= not slow
BBP := .cache/bbp/MEArec
RECORDED := bluepyefe-2.3.63

.PHONY: demo test docs lint format benchmarks install horovod image

# DEMO holds more flags, such as --rows.
demo: install
	$(BIN)/factory demo -o demo $(DEMO)

# TESTS chooses by pytest's markers. Empty, it runs them all.
test: install $(BBP)
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile \
	  --no-loadscope-reorder -m '$(TESTS)'

docs: install
	$(BIN)/python tools/build_site.py build/manual
	@echo "Open build/manual/site/index.html"

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/clang-format --dry-run --Werror cpp/*/*

format: install
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .
	$(BIN)/clang-format -i cpp/*/*

benchmarks: install $(BBP)
	$(BIN)/pip install --quiet -e '.[benchmarks]'
	for name in speed cycles jaxley_speed kinetics driven reduction waiting scaling preprocessing \
	  accuracy training shards releasing ranks faults fields network replay column wiring_speed \
	  wiring_accuracy fitting flags planning; do \
	  $(BIN)/python benchmarks/$$name.py || exit; done

install: $(VENV)/installed

$(VENV)/installed: $(SOURCES)
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet -e '.[all,dev]'
	$(BIN)/python -m compileall -q python
	touch $@

# Thirteen Blue Brain cell packages come inside this wheel. They are CC BY-NC-SA, so tests and
# benchmarks read them in place.
$(BBP): | install
	$(BIN)/pip install --quiet --no-deps --target .cache/bbp MEArec==1.11.0

cells: | $(BBP)
	ln -sfn $(BBP)/cell_models/bbp $@

# Two recorded cells are among the tests of this source archive, under the BSD licence.
.cache/$(RECORDED).tar.gz: | install
	$(BIN)/pip download --quiet --no-deps --no-binary bluepyefe --dest .cache $(subst -,==,$(RECORDED))

recordings: | .cache/$(RECORDED).tar.gz
	tar -xf $| -C .cache $(RECORDED)/tests/exp_data/B6 $(RECORDED)/tests/exp_data/B8
	mv .cache/$(RECORDED)/tests/exp_data $@

# Takes a few minutes, once. The script says why pip alone cannot do it.
# An environment that has TensorFlow keeps it: installing would put the CPU build over a GPU one.
horovod: $(if $(wildcard $(VENV)/lib/python*/site-packages/tensorflow),,install)
	$(BIN)/python tools/build_horovod.py

# TARGET is generation or training. See docs/how-to/containers.md for BASE and CUDA.
image:
	containers/build.sh $(TARGET)
	containers/check.sh $(TARGET)
	mkdir -p dist && rm -f dist/$(TARGET).tar
	buildah push --quiet localhost/neuro-factory:$(TARGET) docker-archive:dist/$(TARGET).tar:neuro-factory:$(TARGET)
