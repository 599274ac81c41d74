"""The instruments. A new one is a subclass of `frames.Frames` in a file of its own."""
