# conda env create -f environment.yml && conda activate cloud-queues && qlib lab notebooks
name: cloud-queues
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - beautifulsoup4>=4.13
  - ipywidgets>=8.1
  - jupyterlab>=4.2
  - matplotlib>=3.9
  - nbconvert>=7.16
  - nbformat>=5.10
  - nbval>=0.11
  - numba>=0.61
  - numpy>=2.0
  - pandas>=2.2
  - papermill>=2.6
  - pillow>=10.1
  - psutil>=5.9
  - scipy>=1.14
  - sympy>=1.13
  - tqdm>=4.66
  - pip
  - pip:
      - -e .
