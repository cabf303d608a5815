"""The rule by which two computations agree."""

from math import inf, nan

import pytest
import torch

from torch_newtonopt._rounding import gap_and_size, roughly_equal, within_tolerance


def test_the_gap_is_relative_to_the_size_and_nan_never_agrees():
    gaps = torch.tensor([1.0, 1.5, nan])
    assert within_tolerance(gaps, 4.0, 0.25).tolist() == [True, False, False]
    assert within_tolerance(gaps, 4.0, 0.25, noise=0.5).tolist() == [True, True, False]


@pytest.mark.parametrize("form", [float, torch.tensor])
def test_a_value_must_be_finite_on_both_sides_or_on_neither(form):
    assert gap_and_size(form(-4.0), form(-3.0)) == (1, 4)
    assert gap_and_size(form(nan), form(inf)) == (0, 0)
    assert gap_and_size(form(1.0), form(nan)) == (inf, 0)


def test_results_that_are_all_rounding_are_judged_by_the_size_of_others():
    assert not roughly_equal([1e-17], [-1e-17], 1e-16)
    assert roughly_equal([1e-17], [-1e-17], 1e-16, sized_as=[1.0])
