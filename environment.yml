# conda env create -f environment.yml
name: xvario
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - charset-normalizer>=3.3
  - click>=8.2
  - cloudpickle>=3.0
  # Not dask, which brings conda's pyarrow. Its liborc holds a second zlib, and that aborts Python
  # when the rasterio of PyPI compresses a GeoTIFF.
  - dask-core>=2025.5
  - fsspec>=2025.5
  - matplotlib-base>=3.9
  - netcdf4>=1.7.2
  - numba>=0.61
  - numpy>=2.0
  - pandas>=2.2.2
  - psutil>=5.9.4
  - scipy>=1.14
  - threadpoolctl>=3.5
  - xarray>=2025.7
  - zarr>=3.1.3
  - pip
  - pip:
      - -e .[all]
