"""Where a NumPyro distribution has its mass.

A `TransformedDistribution` declares the range of its last transform, not the image of its base. So
it is taken apart into a root, whose support is right, and the transforms.
"""

import copy
from typing import Any

from jax import Array


def taken_apart(prior: Any) -> tuple[Any, list[Any]]:
    """The root, in the full shape, and the transforms in order."""
    from numpyro import distributions as kinds

    if type(prior) is kinds.TransformedDistribution:
        root, transforms = taken_apart(prior.base_dist)
        return root, [*transforms, *prior.transforms]
    if isinstance(prior, kinds.ExpandedDistribution | kinds.Independent | kinds.MaskedDistribution):
        root, transforms = taken_apart(prior.base_dist)
        if transforms:
            added = prior.shape()[: len(prior.shape()) - len(prior.base_dist.shape())]
            kept = root.shape() == prior.base_dist.shape()
            batch = prior.shape()[: len(prior.shape()) - root.event_dim]
            return root.expand(batch if kept else added + root.batch_shape), transforms
    return prior, []


def from_free(prior: Any, free: Array) -> tuple[Array, Array]:
    """The value at a point of the whole real line, and the log density of that point."""
    from numpyro.distributions import biject_to

    root, transforms = taken_apart(prior)
    onto = biject_to(root.support)
    value = onto(free)
    density = root.log_prob(value).sum() + onto.log_abs_det_jacobian(free, value).sum()
    for transform in transforms:
        value = transform(value)
    return value, density


def to_free(prior: Any, value: Array) -> Array:
    from numpyro.distributions import biject_to

    root, value = _at_the_root(prior, value)
    return biject_to(root.support).inv(value)


def log_prob(prior: Any, value: Array) -> Array:
    """Of a value inside the support, summed over its entries."""
    root, transforms = taken_apart(prior)
    stretch: Any = 0.0
    for transform in reversed(transforms):
        inner = transform.inv(value)
        stretch, value = stretch + transform.log_abs_det_jacobian(inner, value).sum(), inner
    root = copy.copy(root)
    root._validate_args = False  # A search may try a value on the edge of the support.
    return root.log_prob(value).sum() - stretch


def is_inside(prior: Any, points: Any) -> Any:
    root, points = _at_the_root(prior, points)
    return root.support(points)


def _at_the_root(prior: Any, points: Any) -> tuple[Any, Any]:
    root, transforms = taken_apart(prior)
    for transform in reversed(transforms):
        points = transform.inv(points)
    return root, points
