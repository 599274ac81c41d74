"""Phase retrieval at rank one: a spectral or bright-field start, then L-BFGS on the amplitude loss."""
