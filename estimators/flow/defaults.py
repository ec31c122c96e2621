"""The embedding and the test that flow uses unless it is told otherwise."""

from typing import Final

DIMENSION = 7
DELAY = 1
NEIGHBORS = 30
TEST_FRACTION = 0.1
SURROGATES = 199
SURROGATE_KIND: Final = "twin"
VARIANT: Final = "paper"
