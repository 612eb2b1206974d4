# For conda users:
#   conda env create -f environment.yml && conda activate galdens
# conda-forge gives the compiled packages. pip then adds galdens and the rest of pyproject.toml's list.
name: galdens
channels:
  - conda-forge
dependencies:
  - python>=3.11,<3.15  # the compiled packages lag behind a new Python
  - astropy-base>=7.0
  - ducc0>=0.38
  - h5py>=3.11
  - healpy>=1.18
  - hpgeom  # healsparse's compiled part
  - matplotlib-base>=3.9
  - mocpy>=0.20
  - numba>=0.61
  - numpy>=2.0
  - pandas>=2.2
  - pyarrow>=17
  - scipy>=1.15
  - pip
  - pip:
      - --editable .
