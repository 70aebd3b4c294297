# .venv is yours: the receiver, and any GPU packages. The tests have their own, whose CUDA tools would clash with those.
# The Python of .python-version, where it is installed. A Jetson has only JetPack's own.
WANTED_PYTHON := python$(file < .python-version)
PYTHON ?= $(shell command -v $(WANTED_PYTHON) || echo python3)
SOURCES := pyproject.toml setup.py runtime/estimators/tuning.py $(filter-out %/tuning.h,$(wildcard runtime/native/src/*))
# The C and CUDA files that are in the house style. The others keep their layout until they are rewritten.
FORMATTED := $(addprefix runtime/native/src/,acquire.h beams.h fold.c frame.h int8.c int8.h locate.c locate.h paths.h planar.h posterior.h \
	refit.h separate.c suppress.c suppress.h lock.h symbols.h track.c trunk.h waves.h whitening.h) runtime/polish/gpu/scale.cu runtime/polish/gpu/suppress.cu

.PHONY: demo test test-all lint install-cuda12 install-cuda13 gpu-check

demo: .venv/ready
	.venv/bin/geoframe demo
	@echo
	.venv/bin/geoframe demo --model edge --polish --suppress
	@echo
	.venv/bin/geoframe simulate - --tag-format examples/tag.toml --radio --frames 80 --position 7 12 --snr-db -22 \
		| .venv/bin/geoframe receive - --tag-format examples/tag.toml --suppress --format table
	@echo
	.venv/bin/geoframe simulate - --iq lte --tag-format examples/slow_tag.toml --datatype cu8 \
		| .venv/bin/geoframe receive - --iq lte --sample-rate 1.92e6 --datatype cu8 --tag-format examples/slow_tag.toml \
		--format table

# The tests hide any GPU, since their environment has none of its packages. `make gpu-check` is for that.
# They start Python hundreds of times, so it must keep its bytecode, whatever the environment says.
test: CHOSEN = not gpu and not slow
test-all: CHOSEN = not gpu
test test-all: .venv-test/ready
	CUDA_VISIBLE_DEVICES= OMP_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= \
		.venv-test/bin/python -m pytest -m '$(CHOSEN)' -rfEs --numprocesses 2 --dist loadfile --no-loadscope-reorder

lint: .venv-test/ready
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/lint-imports
	.venv-test/bin/mypy --num-workers 2
	.venv-test/bin/clang-format --dry-run --Werror $(FORMATTED)

install-cuda12 install-cuda13: install-%: .venv/ready
	.venv/bin/python -m export.install_sets install $*
	.venv/bin/geoframe doctor

gpu-check: .venv/ready
	.venv/bin/python -m export.install_sets install gpu-check
	.venv/bin/python -m benchmarks.gpu_check $(FLAGS)

# Where onnxruntime-gpu is in place, the CPU wheel must not be installed over it. JetPack 6's pip is too old to build.
.venv/ready: $(SOURCES)
	test -d .venv || $(PYTHON) -m venv .venv
	.venv/bin/pip install --quiet 'pip>=23'
	.venv/bin/pip install --quiet --editable . $$(.venv/bin/pip show onnxruntime-gpu >/dev/null 2>&1 && echo --no-deps)
	touch $@

.venv-test/ready: $(SOURCES) requirements/test.txt requirements/toolchain.txt
	$(PYTHON) -m venv .venv-test
	.venv-test/bin/pip install --quiet --no-compile --editable . -r requirements/test.txt -r requirements/toolchain.txt \
		ruff==0.17.9 'mypy==2.5.*' 'import-linter==2.18.*'
	.venv-test/bin/pip install --quiet --no-deps tensorrt-stubs
	if [ "$$(uname -m)" = x86_64 ]; then for version in 10.3 11.4; do \
		.venv-test/bin/pip install --quiet --no-deps --upgrade --target .venv-test/tensorrt-$$version \
			"tensorrt-cu12-bindings==$$version.*" || echo "TensorRT $$version has no bindings for this Python"; done; fi
	touch $@
