"""Analysis files, the HDF5 store and other files that we write."""
