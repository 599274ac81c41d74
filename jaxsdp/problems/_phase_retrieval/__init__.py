"""Phase retrieval: the convex problem, the camera's readings, and the way back to a signal."""
