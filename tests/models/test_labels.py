import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import jaxepi
from jaxepi import InputError
from jaxepi.models.inputs import bind

AGES = ["child", "adult", "old"]
MODEL = jaxepi.stratify(jaxepi.sir(), dict(age=AGES), varying=["gamma"])
CONTACTS = pd.DataFrame(np.arange(1.0, 10).reshape(3, 3), AGES, AGES)
PEOPLE = pd.Series([10.0, 30, 20], AGES)


def bound(people=PEOPLE, **changes):
    return bind(MODEL, dict(beta=1, gamma=0.2, contacts=CONTACTS) | changes, dict(S=people))


@given(st.permutations(AGES), st.permutations(AGES), st.booleans())
def test_values_are_matched_by_label_in_any_order(rows, columns, as_xarray):
    form = xr.DataArray if as_xarray else lambda x: x
    contacts, people = form(CONTACTS.loc[rows, columns]), form(PEOPLE[columns])
    found = bound(people, contacts=contacts, gamma=jaxepi.Steps([5], [people, 2 * people]))
    np.testing.assert_array_equal(found.parameters["contacts"], CONTACTS)
    np.testing.assert_array_equal(found.initial[0], PEOPLE)
    np.testing.assert_array_equal(found.parameters["gamma"](6), 2 * PEOPLE)


def test_two_axes_are_told_apart_by_their_labels():
    model = jaxepi.stratify(MODEL, dict(place=["north", "south"]), contacts=None)
    table = pd.DataFrame(dict(north=PEOPLE, south=2 * PEOPLE))
    values = dict(beta=1, gamma=0.2, contacts=CONTACTS)
    for people in (table.T.iloc[::-1], table.stack(), xr.DataArray(table.T, dims=("place", "age"))):
        np.testing.assert_array_equal(bind(model, values, dict(S=people)).initial[0], table)


def test_an_index_that_only_counts_is_taken_by_position():
    np.testing.assert_array_equal(bound(pd.Series([1, 2, 3])).initial[0], [1, 2, 3])


def test_labels_that_do_not_match_are_named():
    with pytest.raises(
        InputError, match=r"'contacts' has labels .* lacks 'old' and has the unknown 'aged'"
    ):
        bound(contacts=CONTACTS.rename(columns=dict(old="aged")))
    with pytest.raises(
        InputError, match=r"count of 'S' has labels .* lacks 'old' and repeats 'adult'"
    ):
        bound(PEOPLE.rename(dict(old="adult")))


@given(st.permutations(AGES), st.permutations(AGES))
def test_a_reciprocal_matrix_balances_and_keeps_the_contacts_of_each_pair(columns, order):
    found = jaxepi.reciprocal(CONTACTS[columns], PEOPLE[order])
    assert list(found.columns) == list(columns)
    before, after = (x[AGES].mul(PEOPLE, axis=0).to_numpy() for x in (CONTACTS, found))
    np.testing.assert_allclose(after, after.T)
    np.testing.assert_allclose(after + after.T, before + before.T)
    np.testing.assert_allclose(jaxepi.reciprocal(CONTACTS.values, PEOPLE.values), found[AGES])


def test_a_reciprocal_matrix_needs_people_in_each_group():
    with pytest.raises(InputError, match="must be positive in each group"):
        jaxepi.reciprocal(CONTACTS, [1, 0, 1])
    with pytest.raises(InputError, match="`population` has labels"):
        jaxepi.reciprocal(CONTACTS, PEOPLE.rename(dict(old="aged")))
