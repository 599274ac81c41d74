"""The names of file formats. They stand apart from the readers, which --help must not import."""

GRAPH_FORMATS = (
    "gset",
    "edges",
    "metis",
    "mtx",
    "dimacs",
    "npz",
    "mat",
    "dense",
    "npy",
    "csdp",
    "graphml",
    "gml",
    "gexf",
    "pajek",
)
QUBO_FORMATS = ("biqmac", "orlib", "qbsolv", "dense", "mtx", "npz", "npy", "mat")
