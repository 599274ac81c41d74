"""Writers of the files that hold frames, and a comparison of what is read from them."""

import h5py
import numpy as np
import scipy.io

_MATLAB_CLASSES = {"float64": "double", "float32": "single", "bool": "logical"}


def write_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        for name, array in arrays.items():
            file[name] = array


def write_matlab_73(path, arrays):
    """As MATLAB does: a header of 512 bytes, two axes or more in reverse order, and a struct as a group."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            array = np.atleast_2d(array).T
            values = array.astype(np.uint8) if array.dtype == bool else array
            if array.dtype.kind == "c":
                values = np.rec.fromarrays([array.real, array.imag], names="real,imag")
            dataset = file.create_dataset(name.replace(".", "/"), data=values, compression="gzip")
            kind = array.real.dtype.name
            dataset.attrs["MATLAB_class"] = np.bytes_(_MATLAB_CLASSES.get(kind, kind))
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


WRITERS = {
    "npz": lambda path, arrays: np.savez(path, **arrays),
    "mat": lambda path, arrays: scipy.io.savemat(path, arrays, do_compression=True),
    "h5": write_hdf5,
    "v73.mat": write_matlab_73,
}


def assert_same(found, **expected):
    assert set(found) == set(expected)
    for name, array in expected.items():
        np.testing.assert_array_equal(found[name], array, strict=True)
        assert found[name].flags.c_contiguous
