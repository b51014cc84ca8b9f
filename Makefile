PYTHON ?= python3
VENV := .venv

.PHONY: demo test

demo: $(VENV)/installed-samples
	$(VENV)/bin/rbtorch demo

test: $(VENV)/installed-test
	$(VENV)/bin/python -m pytest -q

# One marker for each extra, so that pip runs again only when pyproject.toml changes.
$(VENV)/installed-%: pyproject.toml
	test -x $(VENV)/bin/python || $(PYTHON) -m venv $(VENV)
	$(VENV)/bin/python -m pip install -e ".[$*]"
	touch $@
