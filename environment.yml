# conda supplies Python and pip; the rest comes from the same lock that `make` installs.
name: nrm
channels: [conda-forge]
dependencies:
  - python=3.11
  - pip
  - pip:
      - -r requirements.lock
      - -e .
