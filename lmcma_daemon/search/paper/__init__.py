"""`method = "lmcma"`: the paper's method, and our options for it. A seed keeps its points."""
