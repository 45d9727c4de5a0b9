"""Make a survey's contact matrix fit a population."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxepi.errors import InputError
from jaxepi.models.inputs import as_floats
from jaxepi.models.strata.labels import is_labelled, labels_of, places_of
from jaxepi.runtime.tracing import is_traced


def reciprocal(contacts: Any, population: Any) -> Any:
    """The matrix in which group i has as many contacts in all with j as j has with i.

    It is `(C[i, j] N[i] + C[j, i] N[j]) / (2 N[i])` (Wallinga et al. 2006).

    Args:
        contacts: The daily contacts of one person in each row's group with each column's, shape
            `(group, group)`.
        population: The people in each group, shape `(group,)`. Labels are matched.

    Returns:
        A matrix of the same type and labels as `contacts`.
    """
    matrix, people = as_floats("`contacts`", contacts), as_floats("`population`", population)
    if people.ndim != 1 or matrix.shape != people.shape * 2:
        raise InputError(
            f"`contacts` has shape {matrix.shape} and `population` {people.shape}. Give a square "
            "matrix, and a number for each of its rows."
        )
    columns = np.arange(len(people))
    rows, across = (x for _, x in labels_of(contacts)) if is_labelled(contacts) else (None, None)
    if rows and across:
        columns = places_of("The head of `contacts`", across, rows, "its rows")
    if (rows or across) and is_labelled(population) and (own := labels_of(population)[0][1]):
        people = people[places_of("`population`", own, rows or across or (), "`contacts`")]
    if not is_traced((matrix, people)) and (matrix.min() < 0 or people.min() <= 0):
        raise InputError("`population` must be positive in each group, and no contacts negative.")
    totals = matrix[:, columns] * people[:, None]
    found = ((totals + totals.T) / (2 * people[:, None]))[:, np.argsort(columns)]
    if not is_labelled(contacts):
        return jnp.asarray(found) if is_traced(found) else found
    if hasattr(contacts, "iloc"):
        return type(contacts)(found, contacts.index, contacts.columns)
    return contacts.copy(data=found)
