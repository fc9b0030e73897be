import numpy as np
from hypothesis import strategies as st
from reference import DTYPES

seeds = st.integers(0, 2**32 - 1).map(np.random.default_rng)
dtypes = st.sampled_from(DTYPES)
norms = st.sampled_from(["backward", "ortho", "forward"])
# The long axes bring in padded rows and folded transforms.
shapes = st.one_of(
    st.lists(st.integers(1, 7), min_size=1, max_size=3).map(tuple),
    st.sampled_from([(130,), (3, 66), (2, 67), (64, 64), (60, 70), (32, 10, 14)]),
)
methods = st.sampled_from(
    [
        ("TLambda", 0.0),
        ("TLambda", 0.45),
        ("TLambda", 1.0),
        ("RAAR", 0.65),
        ("RAAR", 1.0),
        ("RRR", 0.5),
        ("RRR", 1.4),
        ("HIO", 0.8),
        ("GAP", 1.0),
        ("GAP", 1.4),
    ]
)


def random_mask(rng, shape, share=0.5):
    mask = rng.random(shape) < share
    mask.flat[rng.integers(mask.size)] = True
    return mask
