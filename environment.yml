# For conda users. This file is untried: the tests install with pip.
#   conda env create -f environment.yml && conda activate galdens
# pip installs galdens and its dependencies, so that pyproject.toml stays their one list.
name: galdens
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - pip
  - pip:
      - --editable .
