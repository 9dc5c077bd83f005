"""Strategy `adaptive`: the paper's two loops, woken early and kept a margin inside the band."""
