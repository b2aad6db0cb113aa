# Run the README's two commands, as a new user would. .ci/run has the full set of checks.
name: Tests

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  readme:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    strategy:
      matrix:
        python-version: ["3.10", "3.13"]
    steps:
      - uses: actions/checkout@v4
        with:
          # The tests of stored models need the commits of the earlier releases.
          fetch-depth: 0
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python-version }}
      - run: pip install . && python examples/quickstart.py
      - run: pip install ".[test]" && pytest -n auto
      - run: pytest -m slow tests/legacy
