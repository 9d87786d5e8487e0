"""harness.growing, as released."""

from harness.arrays import GrowingArrays as GrowingArrays
