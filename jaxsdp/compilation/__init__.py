"""How the pieces of a solve that the host calls are compiled, and kept between runs."""
