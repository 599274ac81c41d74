"""Linear maps from Hermitian matrices to real measurements, one kind to a file."""
