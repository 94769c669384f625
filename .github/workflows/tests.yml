# The scripts install what they need, and run the same way on your own machine.
name: Tests

on:
  push:
    branches: [main]
  pull_request:
  schedule:
    - cron: "17 4 * * 1"
  workflow_dispatch:

permissions:
  contents: read

jobs:
  tests:
    if: github.event_name != 'schedule'
    runs-on: ubuntu-latest
    timeout-minutes: 90
    strategy:
      fail-fast: false
      matrix:
        script: [test.sh, test_releases.sh, test_tools.sh trl]
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0  # pip clones this repository in test_tools.sh
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: bash launch/${{ matrix.script }}

  deepspeed-development-branch:
    if: github.event_name == 'schedule' || github.event_name == 'workflow_dispatch'
    runs-on: ubuntu-latest
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: bash launch/test_deepspeed_branch.sh
