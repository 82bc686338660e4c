name: CI
on: [push, pull_request]
permissions:
  contents: read
jobs:
  check:
    runs-on: ${{ matrix.system }}
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        include:
          - {system: ubuntu-latest, python: "3.11"} # this one also tests the lowest versions
          - {system: ubuntu-latest, python: "3.12"}
          - {system: ubuntu-latest, python: "3.14"} # the newest that requirements.lock has wheels for
          - {system: macos-latest, python: "3.13"}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: .ci/run
