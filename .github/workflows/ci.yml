name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  ci:
    runs-on: ubuntu-latest
    # .ci/run installs Debian 12's compilers and simulators.
    container: python:3.11-bookworm
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - name: Let git read the checkout, which belongs to another user
        run: git config --global --add safe.directory '*'
      - run: .ci/run
        env:
          # The public data sets are not in the repository, so the tests that need them skip.
          VECQ_HW_NO_SKIPS: ""
