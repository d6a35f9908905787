import random_models


def test_a_slice_of_the_random_models():
    """`make stress` runs many more."""
    assert random_models.main(36, first=24) == 0
