"""The four methods, by the names that results and the command line use."""

from collections.abc import Callable

from galdens.methods.augment import augment
from galdens.methods.posterior import sample_posterior
from galdens.methods.sparse import inpaint_sparse
from galdens.methods.wiener import wiener_filter
from galdens.result import Reconstruction

METHODS: dict[str, Callable[..., Reconstruction]] = {
    "augment": augment,
    "posterior": sample_posterior,
    "sparse": inpaint_sparse,
    "wiener": wiener_filter,
}
