import random_passages


def test_a_slice_of_the_random_passages():
    """`make stress` runs many more."""
    assert random_passages.main(5, first=2) == 0
