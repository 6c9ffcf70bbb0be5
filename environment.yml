# conda env create -f environment.yml && conda activate paradin
name: paradin
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.10
  - petsc=*=*real*
  - petsc4py
  - mpich
  - mpi4py
  - scipy
  - sympy
  - pyyaml
  - matplotlib-base
  - pip
  - c-compiler
  - fortran-compiler
  - pkg-config
  - make
