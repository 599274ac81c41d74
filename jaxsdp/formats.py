"""The names of the graph formats. They stand apart from the readers, which --help must not import."""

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
